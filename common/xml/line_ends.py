"""Carriage returns that an entity's value gives as `&#13;`.

Where such an entity is used, XML keeps each of them in text, and makes each a space in an attribute. libxml2 takes
them for the line ends of a file, and makes them line feeds. No one declaration gets both cases right, so the entities
are declared afresh in two ways: one parse gives the document's attributes, and another its text.
"""

import re

from lxml import etree

_MARKUP_OR_RETURN = re.compile(
    r"""<!--.*?--> | <\?.*?\?> | (?P<cdata> <!\[CDATA\[.*?\]\]> ) | (?P<tag> <(?:[^"'<>]++|"[^"]*+"|'[^']*+')*+> )
    | (?P<in_text> \r )""",
    re.DOTALL | re.VERBOSE,
)
_SPECIAL_IN_VALUE = re.compile(r'[&%"\r\n]')


def declarations_for_attributes(entities: dict[str, str]) -> bytes:
    return _declarations(entities, " ")


def declarations_for_text(entities: dict[str, str]) -> bytes:
    return _declarations(entities, "&#13;")


def copy_text(source: etree._Element, target: etree._Element) -> None:
    for right, node in zip(source.iter(), target.iter(), strict=True):
        if "\r" in (right.text or ""):
            node.text = right.text
        if "\r" in (right.tail or ""):
            node.tail = right.tail


def _declarations(entities: dict[str, str], return_in_text: str) -> bytes:
    """One line that declares each entity, given by its name and its replacement text."""

    def respelled(found: re.Match[str]) -> str:
        if found["cdata"]:
            return found[0].replace("\r", f"]]>{return_in_text}<![CDATA[")
        if found["tag"]:
            return found[0].replace("\r", " ")
        return return_in_text if found["in_text"] else found[0]

    def literal(text: str) -> str:
        return _SPECIAL_IN_VALUE.sub(lambda found: f"&#{ord(found[0])};", _MARKUP_OR_RETURN.sub(respelled, text))

    return "".join(f'<!ENTITY {name} "{literal(text)}">' for name, text in entities.items()).encode()
