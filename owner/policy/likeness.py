"""Tells when two different strings look the same, or nearly so. Rules always compare exactly; this is for warnings."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cache

# Unicode's default ignorable code points that are not format characters, and the blank Braille cell.
_UNSEEN = re.compile("[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_DISTINCT = "\N{LATIN SMALL LETTER DOTLESS I}"  # Unicode lists it with "i", but it tells Turkish names apart


def appearance(text: str) -> str:
    """Equal for strings that differ only in normal form, invisible characters, blanks, or letters of the same shape.

    ASCII characters are never confused with one another, so `user1` and `userl` stay apart.
    """
    if not text.isascii():
        text = unicodedata.normalize("NFD", "".join(map(_shape, unicodedata.normalize("NFKD", text))))
    return " ".join(text.split())


def rough_forms(text: str) -> frozenset[str]:
    """Strings share one of these if they would look the same but for letter case and accents."""
    if text.isascii():
        return frozenset({appearance(text).lower()})
    # Letters of two scripts may look alike in one case only, so case is folded both before and after.
    forms = appearance(text.casefold()), appearance(text).casefold()
    return frozenset("".join(each for each in form if not "\u0300" <= each <= "\u036f") for form in forms)


def are_near(one: str, other: str) -> bool:
    return not rough_forms(one).isdisjoint(rough_forms(other))


def look_alikes(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each name that looks the same as an earlier one, after that one."""
    first: dict[str, str] = {}
    for name in names:
        if (earlier := first.setdefault(appearance(name), name)) != name:
            yield earlier, name


def spelt_apart(one: str, other: str) -> tuple[str, str]:
    """Both in quotes for a message, with code points spelt out where that is the only way to see a difference."""
    spell = ascii if appearance(one) == appearance(other) else repr
    return spell(one[:80]), spell(other[:80])


@cache
def _shape(character: str) -> str:
    """The character that stands for all those which Unicode's confusables list (UTS #39) groups with this one."""
    if character.isascii() or character in _DISTINCT:
        return character
    if unicodedata.category(character) == "Cf" or _UNSEEN.match(character):
        return ""
    alike = _confusable_with(character)
    if len(alike) != 1 or len(alike[0]) != 1:  # the list ties each character to one prototype, and that to them all
        return character
    (prototype,) = alike
    if prototype == "l" and character.isupper():  # the list makes no difference between "I" and "l"
        return "I"
    return prototype if len(_confusable_with(prototype)) > 1 else min(character, prototype)


def _confusable_with(character: str) -> list[str]:
    from confusable_homoglyphs.confusables import confusables_data  # type: ignore[import-untyped]  # slow to import

    # It writes right-to-left characters between two marks.
    mark = "\N{LEFT-TO-RIGHT MARK}"
    entries = confusables_data.get(character) or confusables_data.get(f"{mark}{character}{mark}", ())
    return [entry["c"].strip(mark) for entry in entries]
