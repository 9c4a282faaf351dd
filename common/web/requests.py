"""Signed requests. One header holds a `Request` statement over the address, the route, a time, a nonce and the body."""

import secrets
import time
from collections.abc import Collection

from yarl import URL

from ..errors import DeniedError, InputError, TamperedError
from ..proof.statements import Request, Signed, SigningKey, load, sign

HEADER = "Proofpress-Request"
CLOCKS_DIFFER = "the request's time is too far from this server's; one of the clocks is wrong"
_TRANSIT_SECONDS = 30


def address_of(url: str) -> str:
    """The one spelling of a server's URL."""
    try:
        parsed = URL(url)
        if (
            parsed.scheme in ("http", "https")
            and parsed.host
            and not (parsed.query_string or parsed.fragment or parsed.user)
        ):
            return str(parsed.with_port(None) if parsed.is_default_port() else parsed).rstrip("/")
    except ValueError:
        pass
    raise InputError(f"{url!r} is not a server's URL; write it as http://HOST:PORT or https://HOST")


def sign_request(key: SigningKey, address: str, route: str, body_digest: bytes) -> str:
    return sign(Request(address, route, int(time.time()), secrets.token_urlsafe(16), body_digest), key).xml


def check_request(header: str | None, addresses: Collection[str], route: str, skew: float) -> Signed[Request]:
    """A request that is fresh and meant for this server. Its signer, body and novelty are still to be checked."""
    if header is None:
        raise DeniedError("the request is not signed")
    try:
        signed = load(Request, header)
    except TamperedError as error:
        raise DeniedError(f"the request's signature is not valid: {error}") from None
    request = signed.body
    if request.address not in addresses or request.route != route:
        raise DeniedError(
            f"the request is addressed to {request.address[:200]}{request.route[:40]}; "
            "if that is this server's name, its operator must start it with --public-url"
        )
    if not request.issued - skew <= time.time() <= good_until(request, skew):
        raise DeniedError(CLOCKS_DIFFER)
    return signed


def good_until(request: Request, skew: float) -> int:
    return int(request.issued + skew + _TRANSIT_SECONDS)
