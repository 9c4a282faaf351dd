"""Functions that use regular expressions (section 5.6)."""

import re
from typing import Any

from lxml import etree

from ...ids import tokens_of
from ..errors import XPathError
from ..nodes import TreeNode, wrap
from .patterns import compile_pattern
from .registry import FUNCTIONS_NAMESPACE, function


def _never_empty(pattern: str, flags: str) -> re.Pattern[str]:
    if (compiled := compile_pattern(pattern, flags).compiled).search(""):
        raise XPathError("FORX0003", f"the regular expression {pattern!r} matches the empty string")
    return compiled


@function("matches(text; string; string=) boolean")
def _matches(text: str, pattern: str, flags: str = "") -> bool:
    return bool(compile_pattern(pattern, flags).compiled.search(text))


@function("replace(text; string; string; string=) string")
def _replace(text: str, pattern: str, replacement: str, flags: str = "") -> str:
    compiled = _never_empty(pattern, flags)
    if "q" in flags:
        return compiled.sub(lambda _: replacement, str(text))
    if not re.fullmatch(r"(?:[^\\$]|\\[\\$]|\$[0-9])*", replacement):
        raise XPathError("FORX0004", r"in a replacement, write \$ for a dollar sign and \\ for a backslash")

    def expanded(match: re.Match[str], mark: re.Match[str]) -> str:
        if not (digits := mark[2]):
            return mark[1]
        while int(digits) > max(compiled.groups, 9):
            digits = digits[:-1]
        return (match[int(digits)] or "" if int(digits) <= compiled.groups else "") + mark[2][len(digits) :]

    marks = re.compile(r"\\(.)|\$([0-9]+)")
    return compiled.sub(lambda match: marks.sub(lambda mark: expanded(match, mark), replacement), str(text))


@function("tokenize(text; string=; string=) string*")
def _tokenize(text: str, pattern: str | None = None, flags: str = "") -> list[str]:
    if pattern is None:
        return tokens_of(text)
    compiled = _never_empty(pattern, flags)
    return compiled.split(str(text))[:: compiled.groups + 1] if text else []


@function("analyze-string(text; string; string=) element()")
def _analyze_string(text: str, pattern: str, flags: str = "") -> TreeNode:
    compiled = _never_empty(pattern, flags)
    builder: Any = etree.TreeBuilder()  # whose stubs lack its namespaces
    parents = compile_pattern(pattern, flags).parents

    def add(name: str, start: int, end: int, match: re.Match[str] | None = None, group: int = 0) -> None:
        builder.start(tag := f"{{{FUNCTIONS_NAMESPACE}}}{name}", {"nr": str(group)} if group else {})
        inner = sorted((*match.span(each), each) for each in parents if parents[each] == group) if match else []
        for inner_start, inner_end, each in inner:
            if start <= inner_start and inner_end <= end:
                builder.data(text[start:inner_start])
                add("group", inner_start, inner_end, match, each)
                start = inner_end
        builder.data(text[start:end])
        builder.end(tag)

    builder.start(result := f"{{{FUNCTIONS_NAMESPACE}}}analyze-string-result", {}, {None: FUNCTIONS_NAMESPACE})
    done = 0
    for match in compiled.finditer(text):
        if done < match.start():
            add("non-match", done, match.start())
        add("match", *match.span(), match)
        done = match.end()
    if done < len(text):
        add("non-match", done, len(text))
    return wrap(builder.end(result))
