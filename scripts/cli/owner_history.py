"""The owner's commands for forgetting the past."""

import click

from .options import document_argument, example
from .owner import OwnerHome
from .terminal import count, progress, say


@click.command(epilog=example("owner prune company.xml --before 120"))
@document_argument
@click.option("--before", type=click.IntRange(1), required=True, metavar="N", help="The oldest version to keep.")
@click.pass_obj
def prune(home: OwnerHome, document_id: str, before: int) -> None:
    """Drop a document's old versions, and their entries in the log."""
    with home.open() as owner, progress("Pruning"):
        dropped = owner.prune(document_id, before=before)
    say(f"Dropped {count(dropped, 'version')} of {document_id}")


@click.command(epilog=example("owner remove p7.xml", "owner publish", "owner erase p7.xml"))
@document_argument
@click.pass_obj
def erase(home: OwnerHome, document_id: str) -> None:
    """Delete a removed document and its history for good."""
    with home.open() as owner, progress("Erasing"):
        owner.erase(document_id)
    say(f"Erased {document_id}. Backups, publishers' disks and subjects may still have copies")
