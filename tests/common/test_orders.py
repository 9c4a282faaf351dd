"""An index's keys keep the order of their values, and a span holds just the values that a comparison passes."""

import math
import operator
from itertools import product

import pytest

from proofpress.common.proof.orders import number_key, text_key
from proofpress.common.xml.numbers import from_text
from proofpress.common.xpath.query import compile_query

NUMBERS = [-math.inf, -1e300, -2.0, -1.5, -5e-324, 0.0, 5e-324, 1.0, math.nextafter(1, 2), 10.0, 1e300, math.inf]
LONG = "x" * 63
TEXTS = ["", "\t", " ", "1", "10", "2", "a", "a\t", "ab", LONG, LONG + "y", LONG + "ya", LONG + "é", "é", "\ufffd", "𝄞"]
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}


def test_keys_are_in_the_order_of_their_values():
    keys = list(map(number_key, NUMBERS))
    assert keys == sorted(set(keys)) and number_key(-0.0) == number_key(0.0) and number_key(math.nan) is None
    keys = list(map(text_key, TEXTS))
    assert sorted(TEXTS) == TEXTS and keys == sorted(keys)
    assert not any(one.startswith(other) for one, other in product(keys, keys) if one != other)


def spans(predicate, bound, version):
    """The span that guards the predicate, and the one by which it is counted. Either may be None."""
    for xpath, take in ((f"//a[{predicate}]", "passing"), (f"count(//a[{predicate}])", "count")):
        query = compile_query(xpath, variables={"bound": bound}, version=version, planning="narrow")
        options = (option for anchor in query.anchors for option in getattr(anchor, "options", ()))
        yield next((option.test.span for option in options if option.take == take), None)


@pytest.mark.parametrize("symbol", COMPARISONS)
def test_a_span_of_numbers_is_exact(symbol):
    values = [
        "-2",
        "-1.5",
        "-0",
        "0",
        " 0.0\n",
        ".5",
        "1",
        "1.0000000000000002",
        "010",
        "9" * 400,
        "1e1",
        "+1",
        "x",
        "",
    ]
    for bound in [*NUMBERS, -0.0]:
        guarding, counting = spans(f"@k {symbol} $bound", bound, "1.0")
        assert guarding == counting
        for value in values:
            assert guarding.holds(value) == COMPARISONS[symbol](from_text(value), bound), (value, bound)


@pytest.mark.parametrize(
    "predicate", ["@k < $bound", "@k <= $bound", "@k > $bound", "@k >= $bound", "starts-with(@k, $bound)"]
)
def test_a_span_of_texts_holds_all_that_pass_and_is_exact_where_it_is_counted(predicate):
    passes = COMPARISONS.get(predicate.split()[1], str.startswith)
    for bound in TEXTS[1:]:
        guarding, counting = spans(predicate, bound, "3.1")
        assert counting or len(bound) > len(LONG)
        for value in TEXTS:
            assert guarding.holds(value) or not passes(value, bound), (value, bound)
            assert not counting or counting.holds(value) == passes(value, bound), (value, bound)
