"""How a server listens."""

import sys
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike

from .. import limits
from ..errors import InputError
from .requests import address_of

_MOST_SKEW_SECONDS = 24 * 3600


@dataclass(frozen=True, kw_only=True)
class ServerOptions:
    port: int = 0
    """0 takes any free port."""
    host: str = "127.0.0.1"
    public_urls: tuple[str, ...] = ()
    """The URLs at which callers reach the server, where they are not its own socket's: a DNS name, or a proxy."""
    tls_cert: str | PathLike[str] | None = None
    tls_key: str | PathLike[str] | None = None
    workers: int = 1
    clock_skew: float = limits.CLOCK_SKEW_SECONDS
    requests_per_minute: int = limits.REQUESTS_PER_MINUTE

    def __post_init__(self) -> None:
        urls = [self.public_urls] if isinstance(self.public_urls, str) else self.public_urls
        object.__setattr__(self, "public_urls", tuple(map(address_of, urls)))
        if self.workers < 1 or self.requests_per_minute < 1:
            raise InputError("a server needs at least one worker, and must allow at least one request a minute")
        if not 0 <= self.clock_skew <= _MOST_SKEW_SECONDS:
            raise InputError("a server's clock skew must be between none and a day")
        if self.tls_key and not self.tls_cert:
            raise InputError("a TLS key needs its certificate")


def require_posix() -> None:
    """Servers stop on signals, fork their workers, and bound an update with a timer's signal."""
    if sys.platform == "win32":
        raise InputError(
            "the servers and the console do not run on Windows; run this under WSL, or on Linux or macOS. "
            "Every other command runs here"
        )


def url_of(options: ServerOptions, host: str, port: int) -> str:
    return address_of(f"{'https' if options.tls_cert else 'http'}://{f'[{host}]' if ':' in host else host}:{port}")


@lru_cache(maxsize=64)
def addresses(options: ServerOptions, local_host: str, local_port: int) -> frozenset[str]:
    """What a request on this socket may be addressed to. The Host header has no say, since whoever relays sets it."""
    hosts = {local_host, options.host, "localhost" if local_host in ("127.0.0.1", "::1") else local_host}
    return frozenset({*(url_of(options, host, local_port) for host in hosts if host), *options.public_urls})
