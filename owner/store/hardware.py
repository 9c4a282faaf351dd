"""An Ed25519 key that stays in a PKCS #11 token: a hardware security module, or a smart card.

A module's state belongs to the whole process, serves one thread at a time, and does not survive a fork. So a
`HardwareKey` is only a description, and the process has one login, which is made again whenever it has been lost.
"""

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from ...common.errors import InputError, TransportError
from ...common.system import files
from ...common.system.keys import Passphrase
from .key_uri import TOKEN_ATTRIBUTES, KeyUri

try:
    import pkcs11
    from pkcs11 import Attribute, KeyType, ObjectClass, TokenFlag
except ImportError as error:
    raise InputError("a key in hardware needs python-pkcs11: install Proofpress with the extra [pkcs11]") from error

_log = logging.getLogger("proofpress.owner")

_ED25519 = bytes.fromhex("06032b6570")  # the curve's identifier, 1.3.101.112, in DER
_OCTET_STRING_OF_32 = b"\x04\x20"
_MODULE_FOLDERS = ("/usr/lib", "/usr/lib64", "/usr/local/lib", "/opt/homebrew/lib")


@dataclass(frozen=True)
class HardwareKey:
    uri: KeyUri
    public: bytes
    pin: str | None = field(repr=False)

    def public_key(self) -> Ed25519PublicKey:
        return Ed25519PublicKey.from_public_bytes(self.public)

    def sign(self, data: bytes) -> bytes:
        """A failure is a `TransportError`, so that nobody takes it for the fault of the document being signed."""
        try:
            signature = _login.sign(self.uri, self.pin, data)
            self.public_key().verify(signature, data)
        except InputError as error:
            raise TransportError(str(error)) from None
        except InvalidSignature:
            raise TransportError(f"{self.uri} made a signature that its public key does not verify") from None
        return signature


def open_key(uri: KeyUri, pin: Passphrase, *, make: bool = False) -> HardwareKey:
    """Logs in, and finds the key. With `make`, the token generates one if it has none of that name."""
    given = None if "pin-source" in uri.attributes else pin() if callable(pin) else pin
    return HardwareKey(uri, _login.public_key(uri, given, make), given)


def log_out() -> None:
    _login.end()


class _Login:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._module: Any = None
        self._private_key: Any = None
        self._opened_with: tuple[KeyUri, str | None] | None = None
        # A token locks itself after a few wrong PINs, so a service must not try one again and again.
        self._wrong_pins: set[tuple[bytes, str]] = set()
        if hasattr(os, "register_at_fork"):
            release = self._lock.release
            os.register_at_fork(before=self._end_and_hold, after_in_parent=release, after_in_child=release)

    def public_key(self, uri: KeyUri, pin: str | None, make: bool) -> bytes:
        with self._using(uri):
            session = self._begin(uri, pin, make)
            point = bytes(_one_key(session, uri, ObjectClass.PUBLIC_KEY)[Attribute.EC_POINT])
            # The standard has the bare point, and many tokens wrap it in DER.
            if len(public := point.removeprefix(_OCTET_STRING_OF_32) if len(point) > 32 else point) != 32:
                raise InputError(f"{uri} is not an Ed25519 key")
            return public

    def sign(self, uri: KeyUri, pin: str | None, data: bytes) -> bytes:
        with self._using(uri):
            if self._opened_with == (uri, pin):
                with suppress(pkcs11.PKCS11Error):  # the token may have been put back in, or have ended the session
                    return self._sign(uri, pin, data)
            self._begin(uri, pin, make=False)
            return self._sign(uri, pin, data)

    def end(self) -> None:
        with self._lock:
            module, self._module, self._private_key, self._opened_with = self._module, None, None, None
            if module:
                with suppress(pkcs11.PKCS11Error):
                    module.finalize()

    def _end_and_hold(self) -> None:
        self._lock.acquire()
        self.end()

    @contextmanager
    def _using(self, uri: KeyUri) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except pkcs11.PKCS11Error as error:
                self.end()
                raise InputError(f"cannot use {uri}: {str(error) or type(error).__name__}") from None
            except InputError:
                self.end()
                raise

    def _begin(self, uri: KeyUri, pin: str | None, make: bool) -> Any:
        self.end()
        self._module = pkcs11.lib(_module_path(uri))
        session = self._log_in(_find_token(self._module, uri), _pin_for(uri, pin), writable=make)
        if make and not _keys(session, uri, ObjectClass.PRIVATE_KEY) + _keys(session, uri, ObjectClass.PUBLIC_KEY):
            _generate(session, uri)
        key = _one_key(session, uri, ObjectClass.PRIVATE_KEY)
        if not key[Attribute.SIGN]:
            raise InputError(f"the token says that {uri} may not sign")
        self._private_key, self._opened_with = key, (uri, pin)
        return session

    def _log_in(self, token: Any, pin: str | None, writable: bool) -> Any:
        name, writable = f"the token {token.label!r}", writable and not token.flags & TokenFlag.WRITE_PROTECTED
        if not pin:
            if token.flags & TokenFlag.PROTECTED_AUTHENTICATION_PATH:  # it has a keypad of its own
                return token.open(rw=writable, user_pin=pkcs11.PROTECTED_AUTH)
            if token.flags & TokenFlag.LOGIN_REQUIRED:
                raise InputError(f"{name} needs its PIN (commands read PROOFPRESS_PIN)")
            return token.open(rw=writable)
        if token.flags & TokenFlag.USER_PIN_FINAL_TRY:
            raise InputError(f"one more wrong PIN would lock {name}; log in once with its own tools first")
        if (token.serial, pin) not in self._wrong_pins:
            with suppress(pkcs11.PinIncorrect, pkcs11.PinInvalid, pkcs11.PinLenRange):
                return token.open(rw=writable, user_pin=pin)
            self._wrong_pins.add((token.serial, pin))
        raise InputError(f"wrong PIN for {name}")

    def _sign(self, uri: KeyUri, pin: str | None, data: bytes) -> bytes:
        key, asks_each_time = self._private_key, False
        with suppress(pkcs11.AttributeTypeInvalid):
            asks_each_time = key[Attribute.ALWAYS_AUTHENTICATE]
        return bytes(key.sign(data, pin=_pin_for(uri, pin) if asks_each_time else None))


_login = _Login()


def _pin_for(uri: KeyUri, given: str | None) -> str | None:
    if (source := uri.text("pin-source")) is None:
        return given
    lines = files.read_text(Path(source.removeprefix("file:"))).splitlines()
    return lines[0].decode(errors="replace").rstrip() if lines else None


def _module_path(uri: KeyUri) -> str:
    if path := uri.text("module-path"):
        return path
    name = uri.text("module-name")
    for pattern in (f"{below}{prefix}{name}.so" for below in ("", "*/", "*/pkcs11/") for prefix in ("", "lib")):
        if found := [path for folder in _MODULE_FOLDERS for path in sorted(Path(folder).glob(pattern))]:
            return str(found[0])
    raise InputError(f"there is no PKCS #11 module {name!r} under {', '.join(_MODULE_FOLDERS)}; give its module-path")


def _find_token(module: Any, uri: KeyUri) -> Any:
    tokens = [slot.get_token() for slot in module.get_slots(token_present=True)]
    tokens = [token for token in tokens if token.flags & TokenFlag.TOKEN_INITIALIZED]
    wanted = {name: text for name in TOKEN_ATTRIBUTES if (text := uri.text(name)) is not None}
    if wanted.get("library-version", "").isdigit():
        wanted["library-version"] += ".0"
    matching = [token for token in tokens if wanted.items() <= _describe(module, token).items()]
    if len(matching) > 1:
        raise InputError(f"{len(matching)} tokens match {uri}; add token=LABEL or serial=NUMBER")
    if not matching:
        present = ", ".join(repr(token.label) for token in tokens) or "none"
        raise InputError(f"no token matches {uri}; the module has {present}")
    return matching[0]


def _describe(module: Any, token: Any) -> dict[str, str]:
    return {
        "library-manufacturer": module.manufacturer_id,
        "library-description": module.library_description,
        "library-version": "{}.{}".format(*module.library_version),
        "slot-manufacturer": token.slot.manufacturer_id,
        "slot-description": token.slot.slot_description,
        "slot-id": str(token.slot.slot_id),
        "model": token.model,
        "manufacturer": token.manufacturer_id,
        "serial": token.serial.decode(errors="replace"),
        "token": token.label,
    }


def _keys(session: Any, uri: KeyUri, half: ObjectClass) -> list[Any]:
    wanted = {Attribute.CLASS: half, Attribute.LABEL: uri.text("object"), Attribute.ID: uri.attributes.get("id")}
    return list(session.get_objects({name: value for name, value in wanted.items() if value is not None}))


def _one_key(session: Any, uri: KeyUri, half: ObjectClass) -> Any:
    found, kind = _keys(session, uri, half), "private" if half == ObjectClass.PRIVATE_KEY else "public"
    if not found:
        raise InputError(f"the token has no {kind} key that matches {uri}")
    if len(found) > 1:
        raise InputError(f"{len(found)} {kind} keys match {uri}; give both its object and its id")
    if found[0][Attribute.KEY_TYPE] != KeyType.EC_EDWARDS:
        raise InputError(f"{uri} is not an Ed25519 key")
    return found[0]


def _generate(session: Any, uri: KeyUri) -> None:
    if pkcs11.Mechanism.EC_EDWARDS_KEY_PAIR_GEN not in session.token.slot.get_mechanisms():
        raise InputError(f"no key matches {uri}, and the token cannot generate an Ed25519 key")
    session.generate_keypair(
        KeyType.EC_EDWARDS,
        id=uri.attributes.get("id") or os.urandom(16),  # by which other tools pair the two halves
        label=uri.text("object"),
        store=True,
        public_template={Attribute.EC_PARAMS: _ED25519},
        private_template={Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False},
    )
    _log.warning("the token %r had no such key, so it has generated one, which cannot leave it", session.token.label)
