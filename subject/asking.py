"""How a read request reaches a publisher: signed by a subscriber, or unsigned and through any caches on the way."""

import secrets
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..common.proof.keychain import fingerprint
from ..common.protocol import messages
from ..common.web.caller import Caller
from ..common.xml import wire
from .verifier.trust import TrustState

_REPLY_START = wire.envelope("Reply").encode() + b"\n"
_LONGEST_IN_URL = 1900  # some proxies take no query string of over 2,048 characters


@dataclass(frozen=True)
class Asker:
    """An anonymous reader has no `key`. `limit` is the most bytes that a reply may have."""

    caller: Caller
    key: Ed25519PrivateKey | None
    limit: int

    def may_be_cached(self, body: bytes) -> bool:
        return self.key is None and len(messages.into_url(body)) <= _LONGEST_IN_URL

    async def ask(self, url: str, body: bytes, trust: TrustState, *, patient: bool, past_caches: bool = False) -> bytes:
        if not self.may_be_cached(body):
            route = messages.QUERY if self.key else messages.PUBLIC
            return await self.caller.post(
                url, route, body, self.key, limit=self.limit, start=_REPLY_START, patient=patient
            )
        # Only caches heed `seen`. It keeps what they stored for readers who knew less from those who would refuse it.
        seen = secrets.token_hex(8) if past_caches else f"{fingerprint(trust.owner.current)[:8]}-{trust.newest}"
        route = f"{messages.PUBLIC}?seen={seen}&request={messages.into_url(body)}"
        return await self.caller.get(url, route, limit=self.limit, start=_REPLY_START, patient=patient)
