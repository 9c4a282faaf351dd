"""Calls the functions that are left to elementpath. Their arguments have been checked and converted already."""

from functools import cache
from typing import Any

from elementpath import XPathContext
from elementpath.collations import UNICODE_CODEPOINT_COLLATION
from elementpath.xpath31 import XPath31Parser


def borrowed(expression: str, *arguments: str | int | float | None) -> Any:
    """Evaluates one of our own expressions, never a user's, in which the arguments are `$a`, `$b` and so on."""
    variables: Any = {name: [] if value is None else value for name, value in zip("abcde", arguments, strict=False)}
    return _parsed(expression).evaluate(XPathContext(item=0, variables=variables, timezone="Z"))


@cache
def _parsed(expression: str) -> Any:
    return XPath31Parser(default_collation=UNICODE_CODEPOINT_COLLATION, xsd_version="1.1").parse(expression)
