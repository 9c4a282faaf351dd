"""XPath 1.0's two conversions between numbers and strings, as sections 4.2 and 4.4 of the standard have them.

Every finite number survives the round trip: `from_text(to_text(number)) == number`.
"""

import math
import re
from decimal import Decimal

_NUMBER = re.compile(r"[ \t\r\n]*-?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)[ \t\r\n]*")


def to_text(number: float) -> str:
    """The fewest digits that tell this number from every other, and never an exponent."""
    if not math.isfinite(number):
        return "NaN" if math.isnan(number) else "Infinity" if number > 0 else "-Infinity"
    return decimal_text(Decimal(float.__repr__(number)))


def decimal_text(number: Decimal) -> str:
    text = format(number, "f") if number else "0"
    return text.rstrip("0").rstrip(".") if "." in text else text


def from_text(text: str) -> float:
    """The nearest number, or NaN for anything but digits with an optional point and minus sign."""
    return float(text) if _NUMBER.fullmatch(text) else math.nan
