"""Chooses the proxy for a URL from `http_proxy`, `https_proxy`, `all_proxy` and `no_proxy`.

aiohttp can read these itself, but would then also send passwords from `.netrc` to servers that nobody has to believe.
"""

import base64
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network
from urllib.request import getproxies_environment

from yarl import URL

from ..errors import TransportError

# To a proxy, these would mean its own machine.
_THIS_MACHINE = frozenset({"localhost", "127.0.0.1", "::1", "0.0.0.0", "::"})


@dataclass(frozen=True)
class Proxy:
    """`url` has no user or password, so a message may show it. They are in `headers`, which only the proxy may see."""

    url: URL
    headers: dict[str, str] = field(repr=False)


def proxy_for(address: str) -> Proxy | None:
    target, variables = URL(address), getproxies_environment()
    scheme = target.scheme if target.scheme in variables else "all"
    exceptions = variables.get("no", "").lower().replace(",", " ").split()
    if scheme not in variables or target.host in _THIS_MACHINE or any(_covers(each, target) for each in exceptions):
        return None
    value = variables[scheme].strip()
    with suppress(ValueError):
        url = URL(value if "://" in value else f"http://{value}")
        if url.scheme in ("http", "https") and url.host:
            login = base64.b64encode(f"{url.user or ''}:{url.password or ''}".encode()).decode()
            return Proxy(url.origin(), {"Proxy-Authorization": f"Basic {login}"} if url.user or url.password else {})
    raise TransportError(  # the value may hold a password, so it is not quoted
        f"cannot reach {address}: {scheme}_proxy does not name an HTTP proxy; "
        f"write it as http://HOST:PORT, or add {target.host} to no_proxy"
    )


def _covers(exception: str, target: URL) -> bool:
    """An entry of `no_proxy` is `*`, an address, a network or a domain. An address or a domain may have a port."""
    name, host = exception.removesuffix(f":{target.port}").strip("[]"), (target.raw_host or "").rstrip(".")
    if name == "*":
        return True
    try:
        address = ip_address(host)
    except ValueError:
        return f".{host}".endswith(f".{name.lstrip('*').strip('.')}")
    with suppress(ValueError):
        return address in ip_network(name, strict=False)
    return False
