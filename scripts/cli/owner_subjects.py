"""The owner's commands for subscriptions."""

from collections.abc import Sequence
from pathlib import Path

import click

from ...common.system import files
from .options import DURATION, FILE, check_writable, example, together
from .owner import OwnerHome
from .terminal import print_result, say

_membership = together(
    click.argument("name"),
    click.option("--role", "roles", multiple=True, metavar="ROLE", help="A role that it holds. Repeatable."),
    click.option(
        "--credential",
        "credentials",
        type=FILE,
        multiple=True,
        metavar="FILE",
        help="An XML credential, for rules with a cred_expr. Repeatable.",
    ),
)


@click.command(epilog=example("owner subscribe jane --key jane.pub --role clerk --out jane.enrolment"))
@_membership
@click.option("--key", type=FILE, required=True, metavar="SUBJECT.pub", help="The subject's public key.")
@click.option("--out", type=FILE, required=True, metavar="FILE", help="Where to write the file with which it enrols.")
@click.pass_obj
def subscribe(
    home: OwnerHome, name: str, roles: Sequence[str], credentials: Sequence[Path], key: Path, out: Path
) -> None:
    """Add a subject, or replace its key, roles and credentials."""
    check_writable(out)
    with home.open() as owner:
        files.write(out, owner.subscribe(name, key, roles=roles, credentials=credentials))
    say(f"Subscribed {name}, as of the next `publish`. Give it {out} for `proofpress subject enrol`")


@click.command(epilog=example("owner invite jane --role clerk --valid-for 2d"))
@_membership
@click.option("--valid-for", type=DURATION, default="24h", show_default=True, help="How long the code works.")
@click.pass_obj
def invite(home: OwnerHome, name: str, roles: Sequence[str], credentials: Sequence[Path], valid_for: float) -> None:
    """Print a one-time code for enrolling through `owner serve`."""
    with home.open() as owner:
        print_result(owner.invite(name, roles=roles, credentials=credentials, valid_for=valid_for))
    say(f"Whoever first runs `proofpress subject join OWNER_URL CODE` with this becomes {name}, so send it privately")


@click.command(epilog=example("owner revoke jane", "owner publish"))
@click.argument("name")
@click.pass_obj
def revoke(home: OwnerHome, name: str) -> None:
    """End a subscription, or withdraw an invitation."""
    with home.open() as owner:
        owner.revoke(name)
    say(f"Revoked {name}. Publishers go on serving it until the next `publish`")
