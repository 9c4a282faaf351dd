"""Results in forms that can be printed."""

import math
from typing import Any

from lxml import etree


def to_plain(result: Any) -> Any:
    """A result as JSON can hold it: an element or the document as XML text, and any other node as its value."""
    match result:
        case str():
            return str(result)
        case float() if not math.isfinite(result):
            return "NaN" if math.isnan(result) else "Infinity" if result > 0 else "-Infinity"
        case float() if result.is_integer() and abs(result) <= 2**53:
            return int(result)
        case list():
            return [to_plain(item) for item in result]
        case dict():
            return {key: to_plain(value) for key, value in result.items()}
        case (_, uri):  # a namespace node
            return uri
        case etree._Comment() | etree._ProcessingInstruction():
            return result.text or ""
        case etree._Element():
            return etree.tostring(result, encoding="unicode", with_tail=False)
        case etree._ElementTree():
            root = result.getroot()
            nodes = [*reversed(list(root.itersiblings(preceding=True))), root, *root.itersiblings()]
            return "".join(etree.tostring(node, encoding="unicode", with_tail=False) for node in nodes)
    return result
