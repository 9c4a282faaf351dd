"""Results in forms that can be printed."""

import json
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from lxml import etree

from ..xml import numbers


class DecimalResult(float):
    """An `xs:decimal` in a result of XPath 3.1. It computes as the nearest float, and prints with all its digits."""

    exact: Decimal

    def __new__(cls, exact: Decimal) -> "DecimalResult":
        result = super().__new__(cls, exact)
        result.exact = Decimal(exact)
        return result

    def __repr__(self) -> str:
        return numbers.decimal_text(self.exact)


def to_plain(result: Any) -> Any:
    """A result as JSON can hold it: an element or the document as XML text, and any other node as its value."""
    match result:
        case str():
            return str(result)
        case DecimalResult():
            return int(result.exact) if result.exact == int(result.exact) else result
        case float() if not math.isfinite(result):
            return numbers.to_text(result)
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


def to_text(plain: Any) -> str:
    """What `to_plain` gave, for a line or a cell: a string as it is, and anything else as JSON."""
    return plain if isinstance(plain, str) else to_json(plain, ensure_ascii=False)


def to_json(plain: Any, *, ensure_ascii: bool = True, default: Callable[[Any], Any] | None = None) -> str:
    """As `json.dumps`, but numbers are written as XPath 1.0 writes them, and a decimal keeps its digits."""

    def written(value: Any) -> str:
        match value:
            case DecimalResult():
                return repr(value)
            case float() if math.isfinite(value):
                return numbers.to_text(value)
            case list():
                return f"[{', '.join(map(written, value))}]"
            case dict():
                names = (written(key if isinstance(key, str) else written(key)) for key in value)
                return "{" + ", ".join(map("{}: {}".format, names, map(written, value.values()))) + "}"
        return json.dumps(value, ensure_ascii=ensure_ascii, default=default)

    return written(plain)
