"""`proofpress verify`, for anyone who is handed a saved reply."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ... import subject
from .options import FILE, example
from .verdicts import report_saved, saved_reply_options


@click.command(
    epilog=example("verify reply.xml --owner-key owner.pub", "verify reply.xml --owner-key owner.keys --json")
)
@click.option(
    "--owner-key", type=FILE, required=True, metavar="OWNER.pub", help="The owner's public key, or its key chain."
)
@saved_reply_options
def verify(reply: Path, owner_key: Path, **options: Any) -> None:
    """Check a reply that anyone has saved, offline, and print its result.

    You need not be enrolled, nor trust whoever saved it. It is judged as of its checkpoint's time, unless you give
    --now. The owner's key must reach you from the owner, not with the reply.
    """
    report_saved(partial(subject.verify, reply, owner_key), **options)
