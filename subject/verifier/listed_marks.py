"""The table of marks to which a reply's items refer by number. An entry is believed only through step 6's hash."""

import re
from collections.abc import Container
from itertools import count

from ...common import limits
from ...common.errors import TamperedError
from ...common.proof import digests
from ...common.proof.marks import Marks
from ...common.xml import wire
from ...common.xml.parts import Part

_NUMBER = re.compile(r"0|[1-9][0-9]{0,8}")
_FIRST_NUMBERS = 64
_BYTES_PER_MARKS = 64  # of a true reply, at least: an entry that it lists, and an item that uses it


class ListedMarks:
    """Holds only digests at first. Once the content is authentic, so are the marks that its items use."""

    def __init__(self, part: Part) -> None:
        self._part, listed, self._searchable = part, bytearray(), bytearray()
        most = limits.REPLY_FREE_MARKS + len(part.message) // _BYTES_PER_MARKS

        def add(attributes: dict[str, str], text: bytes) -> None:
            if len(self._searchable) == most:
                raise TamperedError("the reply lists more marks than the limit for its size")
            given = attributes.get("h")
            listed.extend(digests.of_text(digests.open_marks(), text) if given is None else wire.decode(given))
            self._searchable.append(given is None and text.endswith(b"?"))

        part.each_leaf("m", add)
        self._digests = bytes(listed)
        self._first = {str(number): number for number in range(min(len(self._searchable), _FIRST_NUMBERS))}

    def number(self, written: str) -> int:
        if written in self._first:
            return self._first[written]
        if not _NUMBER.fullmatch(written) or (number := int(written)) >= len(self._searchable):
            raise TamperedError(f"the content refers to marks {written[:24]!r}, which the reply does not list")
        return number

    def digest(self, number: int) -> bytes:
        return self._digests[32 * number : 32 * number + 32]

    def is_searchable(self, number: int) -> bool:
        return bool(self._searchable[number])

    def texts(self, used: Container[int]) -> dict[int, Marks]:
        """By number, the marks that are used and are given in full."""
        texts: dict[int, Marks] = {}
        numbers = count()

        def add(attributes: dict[str, str], text: bytes) -> None:
            if (number := next(numbers)) in used and "h" not in attributes:
                texts[number] = Marks(text.decode())

        self._part.each_leaf("m", add)
        return texts
