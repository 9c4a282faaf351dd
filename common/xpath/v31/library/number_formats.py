"""Writes numbers by a picture (sections 4.6 and 4.7), with the default symbols."""

import math
import re
from dataclasses import dataclass
from decimal import ROUND_HALF_EVEN, Decimal
from typing import Any

from ..atomics import is_nan, shortest
from ..errors import XPathError
from ..operators import calculate
from .borrowed import borrowed
from .registry import function

_PICTURE = re.compile(
    r"(?P<prefix>[^0-9#.,]*)(?P<whole>[#,]*[0-9,]*)(?:\.(?P<fraction>[0-9,]*[#,]*))?"
    r"(?:e(?P<exponent>[0-9]+))?(?P<suffix>[^0-9#.,]*)"
)


@function("format-integer(integer?; string; string?=) string")
def format_integer(number: int | None, picture: str, language: str | None = None) -> str:
    return str(borrowed("format-integer($a, $b, $c)", number, picture, language))


@dataclass(frozen=True)
class _NumberPicture:
    prefix: str
    whole: str
    fraction: str
    exponent: str
    suffix: str

    @classmethod
    def parse(cls, text: str) -> "_NumberPicture":
        match = _PICTURE.fullmatch(text)
        if match and not re.search(r"[.,]{2}", text):
            picture = cls(**match.groupdict(""))
            scalings = len(re.findall("[%‰]", text)) + bool(picture.exponent)
            if re.search("[0-9#]", picture.whole + picture.fraction) and picture.whole[-1:] != "," and scalings < 2:
                return picture
        raise XPathError("FODF1310", f"{text!r} is not a picture of a number")

    def digits(self, number: Decimal) -> str:
        """Sections 4.7.4 and 4.7.5, for a number that is finite and not negative."""
        scale = least_whole = _mandatory(self.whole)
        least_fraction, most_fraction = _mandatory(self.fraction), len(self.fraction.replace(",", ""))
        if not least_whole and not most_fraction:
            least_whole, least_fraction, most_fraction = (0, 1, 1) if self.exponent else (1, 0, 0)
        if self.exponent and not least_whole and "#" in self.whole:
            least_whole = 1
        if not least_whole and not least_fraction:
            least_fraction = 1
        exponent = number.adjusted() + 1 - scale if self.exponent and number else 0
        rounded = number.scaleb(-exponent).quantize(Decimal(1).scaleb(-most_fraction), ROUND_HALF_EVEN)
        whole, _, fraction = format(rounded, "f").partition(".")
        whole, fraction = whole.lstrip("0").zfill(least_whole), fraction.rstrip("0").ljust(least_fraction, "0")
        text = _grouped(whole[::-1], self.whole[::-1], may_repeat=True)[::-1]
        text += "." * bool(fraction) + _grouped(fraction, self.fraction, may_repeat=False)
        return text + f"e{'-' * (exponent < 0)}{abs(exponent):0{len(self.exponent)}}" * bool(self.exponent)


def _mandatory(part: str) -> int:
    return sum(map(str.isdigit, part))


def _grouped(digits: str, part: str, *, may_repeat: bool) -> str:
    """Both are read away from the point. Commas that are evenly spaced through the picture go on beyond it."""
    stops = [len(part[:index].replace(",", "")) for index, sign in enumerate(part) if sign == ","]
    evenly = stops and set(stops) >= set(range(stops[0], len(part) - len(stops), stops[0]))
    if may_repeat and evenly and not any(stop % stops[0] for stop in stops):
        stops = list(range(stops[0], len(digits), stops[0]))
    return "".join("," * (index in stops) + digit for index, digit in enumerate(digits))


@function("format-number(numeric?; string; string?=) string")
def _format_number(number: Any, picture: str, format_name: str | None = None) -> str:
    if format_name is not None:
        raise XPathError("FODF1280", f"there is no decimal format named {format_name!r}")
    pictures = [_NumberPicture.parse(each) for each in picture.split(";")]
    if len(pictures) > 2:
        raise XPathError("FODF1310", f"{picture!r} has more than two parts")
    if number is None or is_nan(number):
        return "NaN"
    negative = math.copysign(1, number) < 0 if isinstance(number, float) else number < 0
    chosen = pictures[-1] if negative else pictures[0]
    passive = chosen.prefix + chosen.suffix
    number = calculate("*", number, (100 if "%" in passive else 1000 if "‰" in passive else 1))
    if isinstance(number, float) and math.isinf(number):
        digits = "Infinity"
    else:
        digits = chosen.digits(abs(shortest(number) if isinstance(number, float) else Decimal(number)))
    return "-" * (negative and len(pictures) == 1) + chosen.prefix + digits + chosen.suffix
