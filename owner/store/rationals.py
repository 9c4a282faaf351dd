"""Numbers new things between their neighbours, so that nothing old needs a new number. The idea is Gabillon's."""

from fractions import Fraction
from math import floor
from typing import NamedTuple


class Series(NamedTuple):
    """Evenly spaced rationals."""

    first: Fraction
    step: Fraction
    length: int

    def at(self, index: int) -> Fraction:
        return self.first + self.step * index


def series_between(before: Fraction | None, after: Fraction | None, length: int, even_up_to: int = 1) -> Series:
    """Spreads them over the whole gap if the first's denominator is at most `even_up_to`.

    Halving a gap again and again would add a bit to the denominator each time. So otherwise they start at the simplest
    fraction in the gap, which grows only with the logarithm of the insertions at one place.
    """
    one = Fraction(1)
    if after is None:
        return Series(one if before is None else before + 1, one, length)
    if before is None:
        return Series(after - length, one, length)
    if before >= after:
        raise ValueError("the neighbours' numbers are out of order")
    step = (after - before) / (length + 1)
    if (before + step).denominator <= even_up_to:
        return Series(before + step, step, length)
    first = _simplest_between(before, after)
    return Series(first, (_simplest_between(first, after) - first) / length, length)


def _simplest_between(low: Fraction, high: Fraction) -> Fraction:
    """The continued fraction that the two share, ended as soon as it can fall between them."""
    terms = []
    while (whole := floor(low)) + 1 >= high:
        terms.append(whole)
        if low == whole:
            low = 1 / (high - whole)
            break
        low, high = 1 / (high - whole), 1 / (low - whole)
    simplest = Fraction(floor(low) + 1)
    for term in reversed(terms):
        simplest = term + 1 / simplest
    return simplest
