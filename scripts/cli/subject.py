"""`proofpress subject`, and its commands for keys, enrolment and updates."""

from pathlib import Path
from typing import Any

import click

from ...common.protocol.enrolment import parse_invitation
from ...common.web.requests import address_of
from ...subject import Client, Subject
from . import passphrases
from .options import FILE, LazyGroup, ca_file_option, dir_option, example
from .terminal import progress, say
from .updating import UpdateCommand, report_update, update_options


@click.group(
    cls=LazyGroup,
    modules={"subject_queries": ["query", "list", "verify"]},
    epilog=example(
        "subject init --owner-key owner.pub", "subject enrol jane.enrolment", "subject query URL report.xml '//Fund'"
    ),
)
@dir_option("subject")
@click.pass_context
def subject(context: click.Context, folder: Path) -> None:
    """Query publishers, and believe only what is proved."""
    context.obj = folder


@subject.command(epilog=example("subject --dir jane init --owner-key owner.pub"))
@click.option(
    "--owner-key", type=FILE, metavar="OWNER.pub", help="The owner to trust. Without it, `join` will pin one."
)
@passphrases.encrypt_option
@click.pass_obj
def init(folder: Path, owner_key: Path | None, encrypt: bool) -> None:
    """Make the subject's keys, and write DIR/subject.pub."""
    Subject.create(folder, owner_key, passphrase=passphrases.first(encrypt))
    step = f"Give {folder / 'subject.pub'} to the owner" if owner_key else "Enrol with `proofpress subject join`"
    say(f"Made the subject's keys. {step}")


@subject.command(epilog=example("subject enrol jane.enrolment"))
@click.argument("file", type=FILE)
@click.pass_obj
def enrol(folder: Path, file: Path) -> None:
    """Enrol with the file that `owner subscribe` wrote."""
    say(f"Enrolled as {Subject(folder).enrol(file)}")


@subject.command(epilog=example("subject join https://owner.example pp1-..."))
@click.argument("owner_url")
@click.argument("code")
@ca_file_option
@click.pass_obj
def join(folder: Path, owner_url: str, code: str, ca_file: Path | None) -> None:
    """Enrol with the code that `owner invite` gave.

    It makes the keys if there are none, and pins the owner that the code names.
    """
    address_of(owner_url)
    owner = parse_invitation(code).owner
    if not Subject(folder).exists():
        Subject.create(folder)
    with Client.open(folder, passphrase=passphrases.current, ca_file=ca_file) as client, progress("Enrolling"):
        name = client.join(owner_url, code)
    say(f"Enrolled as {name} with the owner {owner}")


@subject.command(help=passphrases.CHANGE_HELP, epilog=example("subject passphrase"))
@passphrases.remove_option
@click.pass_obj
def passphrase(folder: Path, remove: bool) -> None:
    Subject(folder, passphrase=passphrases.current).set_passphrase(passphrases.replacement(remove))
    passphrases.report_change(remove)


@subject.command(
    cls=UpdateCommand,
    epilog=example(
        "subject update https://owner.example company.xml raise.xml",
        "subject update https://owner.example company.xml --set \"//staff[sid='L02']/salary\" 35000",
    ),
)
@click.argument("owner_url")
@update_options
@click.option("--partial", is_flag=True, help="Skip the nodes that you may not write, instead of refusing it all.")
@click.option(
    "--request-id", metavar="TEXT", help="The same request with the same id applies once, however often sent."
)
@ca_file_option
@click.pass_obj
def update(
    folder: Path,
    /,
    owner_url: str,
    document_id: str,
    xupdate: Path | bytes,
    as_json: bool,
    ca_file: Path | None,
    **options: Any,
) -> None:
    """Change a document with XUpdate, through the owner's service.

    One-line forms may be repeated and mixed. They run in order, as one request.
    """
    with Client.open(folder, passphrase=passphrases.current, ca_file=ca_file) as client, progress("Updating"):
        result = client.update(owner_url, document_id, xupdate, **options)
    report_update(result, as_json)
