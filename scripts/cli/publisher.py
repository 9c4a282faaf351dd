"""`proofpress publisher`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from .options import FILE, dir_option, example, together
from .serving import announce, configure, server_options
from .terminal import count, say, timestamp, warn

_EXAMPLE = example("publisher --dir store serve --owner-key owner.pub --port 8470")
_store_options = together(
    click.option("--owner-key", type=FILE, required=True, metavar="OWNER.pub", help="Whose uploads to accept."),
    click.option("--database", metavar="URL", help="A postgresql:// URL.  [default: SQLite, in DIR]"),
)


@click.group(epilog=_EXAMPLE)
@dir_option("publisher")
@click.pass_context
def publisher(context: click.Context, folder: Path) -> None:
    """Serve an owner's documents, with proofs."""
    context.obj = folder


@publisher.command(epilog=_EXAMPLE)
@_store_options
@click.option("--audit-log", type=FILE, metavar="FILE", help="Add a line of JSON to this for each query, or refuse it.")
@server_options
@click.pass_obj
def serve(folder: Path, /, owner_key: Path, database: str | None, audit_log: Path | None, **options: Any) -> None:
    """Take the owner's uploads and answer subjects' queries, until stopped."""
    from ...publisher import Publisher

    Publisher(folder, owner_key, database=database, audit_log=audit_log).serve(configure(**options), announce)


@publisher.command("import", epilog=example("publisher --dir store import monday.parcel --owner-key owner.pub"))
@click.argument("file", type=FILE)
@_store_options
@click.pass_obj
def import_parcel(folder: Path, file: Path, owner_key: Path, database: str | None) -> None:
    """Check and load a file from `owner publish --out`.

    A server that is running on the same store answers from it at once. A file that is refused changes nothing.
    """
    from ...publisher import Publisher

    done = Publisher(folder, owner_key, database=database).import_parcel(file)
    outcome = "Imported" if done.is_new else "Nothing changed, since this publisher already has"
    held = count(done.documents, "document")
    say(f"{outcome} checkpoint {done.checkpoint}, which expires {timestamp(done.expires)}. It holds {held}")
    if done.expires < datetime.now(UTC):
        warn("that checkpoint has expired, so subjects refuse it; the owner must publish again")
