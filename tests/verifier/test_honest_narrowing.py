"""Whichever option an honest publisher picks, its reply gives the one right result."""

import pytest


@pytest.mark.parametrize("version", ["1.0", "3.1"])
def test_a_count_has_hidden_matches_only_where_the_query_searches_for_them(clinic, version):
    for predicate, count in (("@code = '700'", 1), ("@code/. = '700'", 0)):
        assert clinic.pharmacy.ask("tim", f"count(//pack[{predicate}])", version).outcome()["result"] == count
