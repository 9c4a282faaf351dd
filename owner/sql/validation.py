"""Checks a document against the DTD of an XSchema."""

import re
from dataclasses import dataclass

from lxml import etree

from ...common.xml.reading import serialize
from .xschema import XSchema

_PREFIXED_STEP = re.compile(r"(?<=/)[^/\[:]+:[^/\[]+")


@dataclass(frozen=True)
class ValidityFault:
    element: etree._Element  # the root, if the fault is in the DTD itself
    cause: str


def qualified_name(element: etree._Element) -> str:
    """The name as a DTD knows it, prefix and all."""
    local = str(element.tag).rpartition("}")[2]
    return f"{element.prefix}:{local}" if element.prefix else local


def first_fault(xschema: XSchema, tree: etree._ElementTree) -> ValidityFault | None:
    # Validating the tree itself would leave a table of IDs in it, and take quadratic time when errors are many.
    doctype = f"<!DOCTYPE {qualified_name(tree.getroot())} [{xschema.dtd}]>".encode()
    parser = etree.XMLParser(dtd_validation=True, huge_tree=True, recover=True)
    etree.fromstring(doctype + serialize(tree), parser)
    for error in parser.error_log.filter_from_errors():
        found = tree.xpath(_PREFIXED_STEP.sub(r"*[name()='\g<0>']", error.path or "/*"))
        element = found[0] if found and isinstance(found[0], etree._Element) else tree.getroot()
        return ValidityFault(element, _shortened(" ".join(error.message.split())))
    return None


def _shortened(cause: str, length: int = 400) -> str:
    """libxml2 lists every child of an element whose content is wrong."""
    return cause if len(cause) <= length else cause[:length] + "…"
