"""`proofpress owner`, and the commands for its keys."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from . import passphrases
from .options import LazyGroup, dir_option, example
from .terminal import print_result, say

if TYPE_CHECKING:
    from ...owner import Owner


@dataclass(frozen=True)
class OwnerHome:
    folder: Path

    def open(self, ca_file: Path | None = None) -> "Owner":
        from ...owner import Owner  # slow to import, and `--help` needs none

        return Owner.open(self.folder, passphrase=passphrases.current, pin=passphrases.pin, ca_file=ca_file)


@click.group(
    cls=LazyGroup,
    modules={
        "owner_documents": ["add", "remove", "update", "log", "export"],
        "owner_history": ["prune", "erase"],
        "owner_indexes": ["index"],
        "owner_policy": ["policy", "view", "explain"],
        "owner_subjects": ["subscribe", "invite", "revoke"],
        "owner_publishing": ["publish", "parcel", "forget", "status", "serve"],
        "owner_reader": ["reader"],
        "console": ["console"],
        "sql": ["sql"],
    },
    epilog=example("owner init", "owner policy set policy.xml", "owner add report.xml", "owner publish URL"),
)
@dir_option("owner")
@click.pass_context
def owner(context: click.Context, folder: Path) -> None:
    """Sign documents under a policy, and hand them to publishers.

    Changes are stored at once, and reach subjects at the next `publish`.
    """
    context.obj = OwnerHome(folder)


_URI_EXAMPLE = "'pkcs11:token=office;object={}?module-name=softhsm2'"


@owner.command(epilog=example("owner --dir state init --encrypt", f"owner init --key {_URI_EXAMPLE.format('first')}"))
@passphrases.encrypt_option
@click.option(
    "--key",
    metavar="PKCS11_URI",
    help="Use this key in hardware, which the token generates if it has none. $PROOFPRESS_PIN holds the PIN.",
)
@click.option("--database", metavar="URL", help="A postgresql:// URL.  [default: SQLite, in DIR]")
@click.pass_obj
def init(home: OwnerHome, encrypt: bool, key: str | None, database: str | None) -> None:
    """Make the owner's keys and store, and write DIR/owner.pub."""
    from ...owner import Owner

    if encrypt and key is not None:
        raise click.UsageError("a key in hardware has a PIN, so --encrypt does not go with --key.")
    passphrase = passphrases.first(encrypt)
    with Owner.create(home.folder, passphrase=passphrase, database=database, key=key, pin=passphrases.pin) as made:
        fingerprint = made.status().key
    say(f"Made the owner {fingerprint}. Give {home.folder / 'owner.pub'} to publishers and subjects")


@owner.command(help=passphrases.CHANGE_HELP, epilog=example("owner passphrase"))
@passphrases.remove_option
@click.pass_obj
def passphrase(home: OwnerHome, remove: bool) -> None:
    with home.open() as opened:
        # A key in hardware is refused, and nobody should first have to think of a passphrase for it.
        opened.set_passphrase(None if opened.status().key_uri else passphrases.replacement(remove))
    passphrases.report_change(remove)


@owner.command(
    "rotate-key", epilog=example("owner rotate-key", f"owner rotate-key --key {_URI_EXAMPLE.format('second')}")
)
@click.option(
    "--key",
    metavar="PKCS11_URI",
    help="Move to this key in hardware, as for `init`. If its PIN is not the old key's, set $PROOFPRESS_NEW_PIN.",
)
@click.option("--to-file", is_flag=True, help="Move from hardware to a key file, under $PROOFPRESS_PASSPHRASE if set.")
@click.pass_obj
def rotate_key(home: OwnerHome, key: str | None, to_file: bool) -> None:
    """Replace the signing key.

    The old and new keys both sign the change, so publishers and subjects follow it unaided.
    """
    with home.open() as opened:
        opened.rotate_key(key, pin=passphrases.next_pin, to_file=to_file)
        fingerprint = opened.status().key
    say(f"The owner's key is now {fingerprint}. Publishers and subjects follow at the next `publish`")


@owner.command("key-chain", epilog=example("owner key-chain > owner.keys", "verify reply.xml --owner-key owner.keys"))
@click.pass_obj
def key_chain(home: OwnerHome) -> None:
    """Print the public key with those that it has replaced.

    `verify` takes this in place of owner.pub, and can then check a reply from before a change of key.
    """
    with home.open() as opened:
        print_result(opened.key_chain(), end="")
