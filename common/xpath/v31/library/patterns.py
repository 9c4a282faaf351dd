r"""Translates XPath's regular expressions (section 5.6.1) into Python's.

The dialects look alike and differ in meaning: in XPath `\w` leaves out `_`, `$` is not before a last line end, and one
class can be subtracted from another. So no piece is passed on unread. elementpath supplies the Unicode properties.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

from elementpath.regex import RegexError, translate_pattern

from ..errors import XPathError

_FLAGS = {"s": re.DOTALL, "m": re.MULTILINE, "i": re.IGNORECASE, "x": re.NOFLAG, "q": re.NOFLAG}
_PIECE = re.compile(r"\\[pP]\{[^}]*\}|\\.|.", re.DOTALL)
_QUANTIFIER = re.compile(r"(?:[?*+]|\{[0-9]+(?:,[0-9]*)?\})\??")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_NOT_WORD = r"(?:\p{P}|\p{Z}|\p{C})"


@dataclass(frozen=True)
class XPathPattern:
    compiled: re.Pattern[str]
    parents: dict[int, int]  # for each capturing group, the nearest one that it stands in, or 0


@lru_cache(maxsize=64)
def compile_pattern(pattern: str, letters: str) -> XPathPattern:
    flags = re.NOFLAG
    for letter in letters:
        if letter not in _FLAGS:
            raise XPathError("FORX0001", f"{letter!r} is not a flag of a regular expression")
        flags |= _FLAGS[letter]
    if "q" in letters:
        return XPathPattern(re.compile(re.escape(pattern), flags), {})
    translator = _Translator(_without_spaces(pattern) if "x" in letters else pattern, letters)
    try:
        return XPathPattern(re.compile(translator.whole(), flags), translator.parents)
    except (re.error, RegexError) as error:
        cause = getattr(error, "msg", error)
        raise XPathError("FORX0002", f"{pattern!r} is not a regular expression: {cause}") from None


def _without_spaces(pattern: str) -> str:
    """Those inside a class stay."""
    return re.sub(r"(\[(?:\\.|[^\\\]])*\]|\\[^ \t\r\n])|[ \t\r\n]", r"\1", pattern)


class _Translator:
    def __init__(self, pattern: str, flags: str) -> None:
        self.pattern, self.offset = pattern, 0
        self.parents: dict[int, int] = {}
        self.enclosing = [0]
        self.specials = {
            ".": "." if "s" in flags else r"[^\r\n]",
            "^": r"(?:\A|(?<=\n)(?!\Z))" if "m" in flags else r"(?:\A)",
            "$": r"(?:(?=\n)|(?<!\n)\Z)" if "m" in flags else r"(?:\Z)",
        }

    def accept(self, text: str) -> bool:
        found = self.pattern.startswith(text, self.offset)
        self.offset += len(text) * found
        return found

    def piece(self) -> str:
        if not (match := _PIECE.match(self.pattern, self.offset)):
            raise RegexError("it ends too soon")
        self.offset = match.end()
        return match[0]

    def whole(self) -> str:
        parts = []
        while self.offset < len(self.pattern):
            if self.accept("(?:"):
                self.enclosing.append(self.enclosing[-1])
                parts.append("(?:")
            elif self.accept("("):
                self.parents[len(self.parents) + 1] = self.enclosing[-1]
                self.enclosing.append(len(self.parents))
                parts.append("(")
            elif self.accept("|"):
                parts.append("|")
            else:
                parts.append(self.atom(self.piece()))
                if (quantifier := _QUANTIFIER.match(self.pattern, self.offset)) and self.accept(quantifier[0]):
                    parts.append(quantifier[0])
        return "".join(parts)

    def atom(self, piece: str) -> str:
        if piece == ")" and len(self.enclosing) > 1:
            self.enclosing.pop()
            return piece
        if piece in "?*+{}])":
            raise RegexError(f"unexpected {piece!r}")
        if piece == "[":
            return self.character_class()
        if re.fullmatch(r"\\[1-9]", piece):
            return self.back_reference(piece[1])
        return self.specials.get(piece) or _category(piece) or re.escape(_character(piece))

    def back_reference(self, digits: str) -> str:
        while (digit := self.pattern[self.offset : self.offset + 1]).isdigit() and int(digits + digit) in self.parents:
            digits += self.piece()
        return rf"(?({digits})\{digits})"  # a group that took no part in the match counts as empty

    def character_class(self) -> str:
        """After its opening bracket."""
        negated, ranges, categories, subtracted = self.accept("^"), "", [], ""
        while not (subtracted or self.pattern.startswith("]", self.offset)):
            if self.accept("-["):
                subtracted = f"(?!{self.character_class()})"
            elif (piece := self.piece()) == "[":
                raise RegexError("unexpected '['")
            elif category := _category(piece):
                categories.append(category)
            else:
                ranges += re.escape(_character(piece))
                if not self.pattern.startswith(("-[", "-]"), self.offset) and self.accept("-"):
                    ranges += "-" + re.escape(_character(self.piece()))
        if not self.accept("]") or not (ranges or categories):
            raise RegexError("a class is empty, or goes on after a subtraction")
        if not categories:
            return f"(?:{subtracted}[{'^' * negated}{ranges}])" if subtracted else f"[{'^' * negated}{ranges}]"
        members = "|".join(categories + [f"[{ranges}]"] * bool(ranges))
        return f"(?:{subtracted}(?{'!' if negated else '='}{members})(?s:.))"


def _category(piece: str) -> str | None:
    """What matches one character of an escape such as `\\d`. Case is never ignored in these."""
    if not re.match(r"\\(?:[sSdDwWiIcC]|[pP]\{)", piece):
        return None
    if piece in (r"\w", r"\W"):
        return f"(?-i:(?{'!' if piece[1] == 'w' else '='}{translate_pattern(_NOT_WORD)})(?s:.))"
    spaces = {r"\s": r"[ \t\r\n]", r"\S": r"[^ \t\r\n]"}
    return spaces.get(piece) or f"(?-i:{translate_pattern(piece)})"


def _character(piece: str) -> str:
    if piece[0] != "\\":
        return piece
    if len(piece) != 2 or (piece[1].isalnum() and piece[1] not in _CONTROLS):
        raise RegexError(f"there is no escape {piece}")
    return _CONTROLS.get(piece[1], piece[1])
