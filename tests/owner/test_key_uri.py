import traceback

import pytest

from proofpress.owner import InputError
from proofpress.owner.store.key_uri import parse_key_uri

PIN = "7351x"


@pytest.mark.parametrize(
    ("given", "stored", "pin"),
    [
        (f"pkcs11:object=k?module-path=/m.so&pin-value={PIN}", "pkcs11:object=k?module-path=/m.so", PIN),
        (f" PKCS11:Object=k;pin-value={PIN};module-name=m;\n", "pkcs11:object=k?module-name=m", PIN),
        ("pkcs11:object=k?module-name=m&pin-value=a%26b+c%25", "pkcs11:object=k?module-name=m", "a&b+c%"),
        (
            "pkcs11:type=private;id=%ff%00;token=Büro 1%3B?module-name=m",
            "pkcs11:token=B%C3%BCro%201%3B;id=%FF%00;type=private?module-name=m",
            None,
        ),
        *(
            (f"pkcs11:id=1?pin-source={source}&module-name=m", "pkcs11:id=1?module-name=m&pin-source=file:/a/p", None)
            for source in ("/a/p", "file:/a/p", "file:///a/p", "file://localhost/a/p")
        ),
    ],
)
def test_a_uri_is_stored_in_one_spelling_and_without_its_pin(given, stored, pin):
    uri, found = parse_key_uri(given)
    assert (str(uri), found) == (stored, pin)
    assert parse_key_uri(stored) == (uri, None)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (PIN, "must be a PKCS #11 URI"),
        (f"pkcs11:object=k?module-path=/m.so;pin-value={PIN}", "runs on into the PIN"),
        (f"pkcs11:object=k?module-path=/m.so?pin={PIN}", "runs on into the PIN"),
        (f"pkcs11:object=k&pin-value={PIN}?module-name=m", "runs on into the PIN"),
        (f"pkcs11:object=k?module-name=m&pin-value=a&{PIN}", "attribute 4 .* not one of"),
        (f"pkcs11:object=k?module-name=m&pin={PIN}", "attribute 3 .* not one of"),
        (f"pkcs11:object=k?module-name=m&pin-value={PIN}%", "%25"),
        (f"pkcs11:object=k?module-name=m&pin-value={PIN}%ff", "not UTF-8"),
        (f"pkcs11:object=k?module-name=m&pin-source={PIN}", "absolute path"),
        (f"pkcs11:object=k?module-name=m&pin-source=|/bin/echo {PIN}", "absolute path"),
        (f"pkcs11:object=k?module-name=m&pin-source=/p&pin-value={PIN}", "give one"),
        (f"pkcs11:object=k?module-name=m&pin-value={PIN}&pin-value={PIN}", "twice"),
        ("pkcs11:token=t?module-name=m", "names no key"),
        ("pkcs11:object=k;type=cert?module-name=m", "private key"),
        ("pkcs11:object=k", "names no PKCS #11 module"),
        ("pkcs11:object=k?module-path=m.so", "must be absolute"),
        ("pkcs11:object=k?module-name=../m", "plain name"),
    ],
)
def test_a_bad_uri_is_refused_without_being_quoted(given, cause):
    with pytest.raises(InputError, match=cause) as raised:
        parse_key_uri(given)
    assert PIN not in "".join(traceback.format_exception(raised.value))
