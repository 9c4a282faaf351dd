"""Writes text so that an XML parser gives back exactly the same characters."""

import re

_VALUE_SPECIALS = re.compile('[&<"\r\n\t]')
_UTF8_VALUE_SPECIALS = re.compile(_VALUE_SPECIALS.pattern.encode())
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def escape_text(text: str) -> str:
    if not ("&" in text or "<" in text or ">" in text or "\r" in text):
        return text
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("\r", "&#13;")


def escape_value(value: str) -> str:
    """For an attribute's value between double quotes."""
    if _VALUE_SPECIALS.search(value) is None:
        return value
    value = value.replace("&", "&amp;").replace("<", "&lt;").replace('"', "&quot;")
    return value.replace("\r", "&#13;").replace("\n", "&#10;").replace("\t", "&#9;")


def escape_utf8_value(value: bytes) -> bytes:
    return value if _UTF8_VALUE_SPECIALS.search(value) is None else escape_value(value.decode()).encode()


def quote_markup(xml: str) -> str:
    """Serialised XML as the text of an element, in the shorter of the two ways to write that."""
    has_several = xml.find("<") < xml.rfind("<") or xml.count("<") + xml.count("&") > 1  # counting reads it all
    if has_several and "\r" not in xml and ("]" not in xml or "]]>" not in xml):
        return f"<![CDATA[{xml}]]>"
    return escape_text(xml)


def is_xml_text(text: str) -> bool:
    return _NOT_XML.search(text) is None


def attributes(values: dict[str, str]) -> str:
    return "".join(f' {name}="{escape_value(value)}"' for name, value in values.items())


def expanded_name(qualified_name: str, namespace: str) -> str:
    """`{namespace}local`, or just the name where there is no namespace."""
    return f"{{{namespace}}}{qualified_name.rpartition(':')[2]}" if namespace else qualified_name
