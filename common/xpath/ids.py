"""Finds elements by ID, for `id()` in both versions of XPath.

A view has no DTD, so the only attribute known to be an ID is `xml:id`. Any other may have been declared as one. So an
ID that no `xml:id` has is answered with nothing only if no attribute has that value, and is otherwise refused.
"""

import re
from collections.abc import Iterable

from lxml import etree

from ..errors import InputError
from .binding import XML_NAMESPACE

XML_ID = f"{{{XML_NAMESPACE}}}id"

tokens_of = re.compile(r"[^ \t\r\n]+").findall


class IdIndex:
    def __init__(self, elements: Iterable[etree._Element]) -> None:
        self._elements: dict[str, etree._Element] = {}  # in document order
        self._attribute_with: dict[str, str] = {}  # for a value, the name of an attribute that has it
        self._attribute_listing: dict[str, str] = {}  # the same for each word of a value
        for element in elements:
            for name, value in element.items():
                if name == XML_ID:
                    self._elements.setdefault(value.strip(" "), element)
                else:
                    self._attribute_with.setdefault(value.strip(" "), name)
                    self._attribute_listing.update(dict.fromkeys(tokens_of(value), name))
        self._ranks = {token: rank for rank, token in enumerate(self._elements)}

    def elements(self, texts: Iterable[str]) -> list[etree._Element]:
        """The elements whose IDs these texts list, in document order."""
        wanted = dict.fromkeys(token for text in texts for token in tokens_of(text))
        for token in wanted:
            if token not in self._elements and token in self._attribute_with:
                raise _unknown("id", "an ID", self._attribute_with[token], token)
        known = (token for token in wanted if token in self._elements)
        return [self._elements[token] for token in sorted(known, key=self._ranks.__getitem__)]

    def check_no_references(self, ids: Iterable[str]) -> None:
        """Only a DTD makes an attribute an IDREF, so `idref()` is known only where nothing could be one."""
        for token in ids:
            if name := self._attribute_listing.get(token.strip(" \t\r\n")):
                raise _unknown("idref", "an IDREF", name, token)


def _unknown(function: str, kind: str, attribute: str, value: str) -> InputError:
    return InputError(
        f"{function}() cannot tell whether the attribute {attribute!r}, which holds {value!r}, is {kind}, as a view "
        "has no DTD; test the attribute, as in //*[@name='value']"
    )
