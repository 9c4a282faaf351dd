"""A field that may be null may be left out of a message. No other may."""

import json

import pytest

from proofpress.common.errors import InputError
from proofpress.common.protocol import messages
from proofpress.common.xpath.query import compile_query


def without_nulls(body):
    def drop(fields):
        return {name: value for name, value in fields.items() if value is not None}

    shorter = json.dumps(json.loads(body, object_hook=drop), separators=(",", ":")).encode()
    assert len(shorter) < len(body)
    return shorter


@pytest.mark.parametrize("xpath", ["/a/*/b", "//a[@id='1']", "//a[*='1']", "//a/@id"])
@pytest.mark.parametrize("document", [None, "d"])
def test_a_read_request_means_the_same_without_its_nulls(document, xpath):
    body = messages.ReadRequest("0" * 32, document, compile_query(xpath).anchors, ()).encode()
    assert messages.decode_read_request(without_nulls(body)) == messages.decode_read_request(body)


def test_an_update_request_means_the_same_without_its_nulls():
    request = messages.UpdateRequest("0" * 32, "d", "", partial=False, dry_run=False, if_version=None, id="1")
    assert messages.read(without_nulls(request.encode()), messages.UpdateRequest) == request


def test_a_field_that_may_not_be_null_is_named_when_it_is_missing():
    with pytest.raises(InputError, match="subject"):
        messages.decode_read_request(messages.encode(anchors=[], have=[]))


@pytest.mark.parametrize("text", [b"\x01", b"\\u0001", b"\\ud800", b"\xed\xa0\x80", b"\xff", "\uffff".encode()])
def test_no_message_brings_a_character_that_xml_cannot_hold(text):
    with pytest.raises(InputError, match=r"not JSON|XML cannot hold"):
        messages.decode(b'{"format":1,"value":"%s"}' % text)


def test_a_message_may_hold_any_number_that_python_writes():
    numbers = [10**30, float("inf"), 0.1]
    assert messages.decode(messages.encode(numbers=numbers))["numbers"] == numbers
