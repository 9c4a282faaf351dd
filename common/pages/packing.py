"""Stored values as MessagePack. A struct is an array that starts with its tag, and is checked as it is read."""

from collections.abc import Hashable
from fractions import Fraction
from functools import cache
from typing import Any, TypeVar, cast

import msgspec

T = TypeVar("T")


class Packed(msgspec.Struct, array_like=True, gc=False):
    """The base of whatever is stored as a struct. None is changed once it is made."""


class WideInteger(int):
    """An integer that may not fit in MessagePack's 64 bits."""


def _pack_number(value: Fraction | WideInteger) -> int | msgspec.msgpack.Ext:
    if isinstance(value, int) and value.bit_length() <= 64:
        return int(value)
    return msgspec.msgpack.Ext(0, f"{value.numerator:x}/{value.denominator:x}".encode())


def _unpack_number(_code: int, data: memoryview) -> Fraction | WideInteger:
    numerator, denominator = (int(part, 16) for part in bytes(data).split(b"/"))
    return WideInteger(numerator) if denominator == 1 else Fraction(numerator, denominator)


pack = msgspec.msgpack.Encoder(enc_hook=_pack_number).encode


def unpack(data: bytes, kind: type[T]) -> T:
    """A field that may hold a rational or a wide integer must have the type `Any`."""
    value: T = decoder(cast(Hashable, kind)).decode(data)
    return value


@cache
def decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, ext_hook=_unpack_number)
