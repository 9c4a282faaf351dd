"""The function library of XPath 3.1, with a module for each family in the W3C's Functions and Operators."""

# Importing a family registers its functions.
from . import (  # noqa: F401
    date_formats,
    dates,
    higher_order,
    json_values,
    maps_and_arrays,
    number_formats,
    numerics,
    regexes,
    sequences,
    strings,
    trees,
)
from .registry import FUNCTIONS_NAMESPACE, PREFIXES, find_function

__all__ = ["FUNCTIONS_NAMESPACE", "PREFIXES", "find_function"]
