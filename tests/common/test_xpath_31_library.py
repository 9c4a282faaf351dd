"""XPath 3.1's operators and functions, by family. The cases are in xpath_31_cases.txt."""

import copy
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
from lxml import etree

from proofpress.common.errors import InputError
from proofpress.common.xpath.query import compile_query
from proofpress.common.xpath.results import to_plain, to_text

pytestmark = pytest.mark.slow

SHOP = etree.fromstring(
    '<shop xmlns:t="urn:tax"><aisle n="1"><jar>fig</jar><jar>plum</jar></aisle><t:rate>7</t:rate>'
    '<note xmlns="urn:memo"/></shop>'
).getroottree()
LINES = Path(__file__).with_name("xpath_31_cases.txt").read_text(encoding="utf-8").splitlines()


def cases(arrow):
    return [line.split(f" {arrow} ") for line in LINES if f" {arrow} " in line and line[0] != "#"]


def run(xpath):
    return compile_query(xpath, namespaces={"t": "urn:tax"}, version="3.1").evaluate(SHOP)


def in_new_process(code, **environment):
    start = "from tests.common.test_xpath_31_library import *\n"
    command, root = [sys.executable, "-c", start + code], Path(__file__).parents[2]
    return subprocess.run(command, env=os.environ | environment, cwd=root, capture_output=True, text=True, check=True)


@pytest.mark.parametrize(("xpath", "expected"), cases("==>"), ids=lambda text: ascii(text[:40]))
def test_values(xpath, expected):
    assert run(f"string-join(({xpath}), ' ')") == expected


@pytest.mark.parametrize(("xpath", "cause"), cases("!!>"), ids=lambda text: ascii(text[:40]))
def test_errors(xpath, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        run(xpath)


def test_a_decimal_is_a_float_that_prints_all_its_digits():
    result = run("12345678901234567890.12 + 1")
    assert isinstance(result, float) and result == 12345678901234567891.12
    assert str(copy.deepcopy(result)) == str(pickle.loads(pickle.dumps(result))) == "12345678901234567891.12"
    printed = to_text(to_plain(run("[12345678901234567890.12, 9007199254740993.0, 0.0000001, xs:float(0.1)]")))
    assert printed == "[12345678901234567890.12, 9007199254740993, 0.0000001, 0.1]"


@pytest.mark.parametrize("zone", ["JST-9", "EST5"])
def test_the_time_does_not_depend_on_where_the_subject_is(zone):
    seconds = "(current-dateTime() - xs:dateTime('1970-01-01T00:00:00Z')) div xs:dayTimeDuration('PT1S')"
    code = f'import time; print(abs(run("{seconds}") - time.time()) < 600, run("string(implicit-timezone())"))'
    assert in_new_process(code, TZ=zone).stdout == "True PT0S\n"


def test_endless_recursion_is_an_error_under_the_verifier_s_recursion_limit_too():
    code = """
from proofpress.common.system.recursion import allow_deep_recursion
allow_deep_recursion()
for body in ("$f($f)", "for-each($f, $f)", "some $x in 1 satisfies $f($f)", "sort(($f, $f), (), $f)"):
    with pytest.raises(InputError, match="too deep"):
        run("let $f := function($f) {" + body + "} return $f($f)")
for xpath in ("-" * 60_000 + "1", "parse-json(string-join((1 to 100000) ! '['))"):
    with pytest.raises(InputError, match="too deep"):
        run(xpath)
print("refused")"""
    assert in_new_process(code).stdout == "refused\n"
