"""What the two `serve` commands share."""

import logging
from functools import partial
from typing import Any

import click

from ...common import limits
from ...common.web.options import ServerOptions, require_posix
from .options import FILE, clock_skew_option, together
from .terminal import say

server_options = together(
    click.option("--port", type=click.IntRange(0, 65535), required=True, metavar="N", help="0 takes any free port."),
    click.option("--host", default=ServerOptions.host, show_default=True, help="The address to listen on."),
    click.option(
        "--public-url",
        "public_urls",
        multiple=True,
        metavar="URL",
        help="A URL at which callers reach this server through a DNS name or a proxy. Repeatable.",
    ),
    click.option("--tls-cert", type=FILE, metavar="FILE", help="Serve HTTPS with this PEM certificate chain."),
    click.option("--tls-key", type=FILE, metavar="FILE", help="Its private key, if that is in another file."),
    click.option("--workers", type=click.IntRange(1), default=1, metavar="N", show_default=True, help="Processes."),
    clock_skew_option,
    click.option(
        "--requests-per-minute",
        type=click.IntRange(1),
        default=limits.REQUESTS_PER_MINUTE,
        metavar="N",
        show_default=True,
        help="For each subject, at each worker.",
    ),
    click.option("--quiet", is_flag=True, help="Log only warnings, not each request."),
)


def configure(quiet: bool, **options: Any) -> ServerOptions:
    require_posix()  # before anything is made
    log = logging.getLogger("proofpress.server")
    click.get_current_context().call_on_close(partial(log.setLevel, log.level))
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    return ServerOptions(**options)


def announce(url: str) -> None:
    say(f"Listening on {url}")
