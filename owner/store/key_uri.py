"""PKCS #11 URIs (RFC 7512), which name a key in hardware.

A mistyped URI may have the PIN anywhere in it. So no message quotes one that has not parsed, and one that has parsed
holds no PIN.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

from ...common.errors import InputError

_SCHEME = "pkcs11:"
TOKEN_ATTRIBUTES = (
    *("library-manufacturer", "library-description", "library-version"),
    *("slot-manufacturer", "slot-description", "slot-id"),
    *("model", "manufacturer", "serial", "token"),
)
_PATH = (*TOKEN_ATTRIBUTES, "id", "object", "type")
_QUERY = ("module-path", "module-name", "pin-source")
_EXAMPLE = "pkcs11:token=LABEL;object=LABEL?module-path=/PATH/TO/MODULE.so"


@dataclass(frozen=True)
class KeyUri:
    attributes: dict[str, bytes]

    def text(self, name: str) -> str | None:
        return self.attributes[name].decode() if name in self.attributes else None

    def __str__(self) -> str:
        def spell(names: tuple[str, ...], safe: str) -> list[str]:
            return [f"{name}={quote(self.attributes[name], safe)}" for name in names if name in self.attributes]

        return f"{_SCHEME}{';'.join(spell(_PATH, ''))}?{'&'.join(spell(_QUERY, '/:'))}"


def parse_key_uri(uri: str) -> tuple[KeyUri, str | None]:
    """The URI without its `pin-value`, and that PIN."""
    uri = uri.strip()
    if not uri.lower().startswith(_SCHEME):
        raise InputError(f"the key must be a PKCS #11 URI, such as '{_EXAMPLE}'")
    path, _, query = uri[len(_SCHEME) :].partition("?")
    attributes: dict[str, bytes] = {}
    # Some tools write the PIN and the module in the path, as the RFC's drafts did, so either part may hold any name.
    for place, pair in enumerate(filter(None, [*path.split(";"), *query.split("&")]), 1):
        name, value = _attribute(pair, f"attribute {place} of the key's URI")
        if name in attributes:
            raise InputError(f"the key's URI gives {name} twice")
        attributes[name] = value
    _check(attributes)
    if "pin-source" in attributes:
        attributes["pin-source"] = _pin_file(attributes["pin-source"].decode())
    pin = attributes.pop("pin-value", None)
    return KeyUri(attributes), pin.decode() if pin else None


def _attribute(pair: str, where: str) -> tuple[str, bytes]:
    name, equals, encoded = pair.partition("=")
    if not equals or (name := name.lower()) not in (*_PATH, *_QUERY, "pin-value"):
        raise InputError(f"{where} is not one of RFC 7512's; write the URI as '{_EXAMPLE}'")
    if re.search("%(?![0-9a-fA-F]{2})", encoded):
        raise InputError(f"{where} has a % without two hexadecimal digits; write a % itself as %25")
    try:
        value = unquote_to_bytes(encoded)
        if name != "id":
            value.decode()
    except UnicodeError:
        raise InputError(f"{where} is not UTF-8") from None
    if name != "pin-value" and re.search(rb"pin[-_]?value|[\s;&?,]pin[-\w]*=", value, re.IGNORECASE):
        raise InputError(f"{where} runs on into the PIN; put ; between attributes before the ?, and & after it")
    return name, value


def _check(attributes: dict[str, bytes]) -> None:
    if not (attributes.get("object") or attributes.get("id")):
        raise InputError("the key's URI names no key; add object=LABEL or id=ID")
    if attributes.get("type", b"private") != b"private":
        raise InputError("the key's URI must name a private key; write type=private, or leave the type out")
    if "module-path" not in attributes and "module-name" not in attributes:
        raise InputError("the key's URI names no PKCS #11 module; add ?module-path=/PATH/TO/MODULE.so")
    # A module is code. A relative path would load whatever the current folder holds under that name.
    if "module-path" in attributes and not os.path.isabs(attributes["module-path"]):
        raise InputError("the module-path in the key's URI must be absolute")
    if not re.fullmatch(rb"[\w.+-]+", attributes.get("module-name", b"any")):
        raise InputError("the module-name in the key's URI must be a plain name, such as softhsm2")
    if "pin-source" in attributes and "pin-value" in attributes:
        raise InputError("the key's URI has both pin-source and pin-value; give one")


def _pin_file(source: str) -> bytes:
    path = re.sub("^file:(//(localhost)?(?=/))?", "", source)
    if not Path(path).is_absolute():
        raise InputError("the pin-source in the key's URI must be a file's absolute path, as in file:/run/secrets/pin")
    return f"file:{path}".encode()
