"""The owner's commands for subscriptions."""

from collections.abc import Sequence
from pathlib import Path

import click

from ...common.system import files
from .options import DURATION, FILE, check_writable, example, file_or_input, together
from .owner import OwnerHome
from .spreadsheet import to_csv
from .terminal import count, print_result, progress, say


def _to_attributes(_context: click.Context, _option: click.Parameter, pairs: Sequence[str]) -> dict[str, list[str]]:
    attributes: dict[str, list[str]] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise click.BadParameter(f"write {pair!r} as KEY=VALUE.")
        attributes.setdefault(key.strip(), []).append(value)
    return attributes


_membership = together(
    click.argument("name", required=False),
    click.option("--role", "roles", multiple=True, metavar="ROLE", help="A role that it holds. Repeatable."),
    click.option(
        "--attribute",
        "attributes",
        multiple=True,
        metavar="KEY=VALUE",
        callback=_to_attributes,
        help="A value for the policy's variable $KEY. Repeatable, with the same KEY too.",
    ),
    click.option(
        "--credential",
        "credentials",
        type=FILE,
        multiple=True,
        metavar="FILE",
        help="An XML credential, for rules with a cred_expr or a variable. Repeatable.",
    ),
    click.option("--csv", "staff_list", type=FILE, metavar="FILE", help="A staff list, in place of NAME."),
    click.option("--encoding", metavar="NAME", help="The staff list's encoding, if it is not Unicode."),
)


@click.command(
    epilog=example(
        "owner subscribe jane --key jane.pub --role clerk --attribute org=north --out jane.enrolment",
        "owner subscribe --csv staff.csv --out enrolments",
    )
)
@_membership
@click.option("--key", type=FILE, metavar="SUBJECT.pub", help="The subject's public key.")
@click.option(
    "--out",
    type=FILE,
    required=True,
    metavar="PATH",
    help="Where to write the file with which it enrols, or for a staff list the folder for everyone's.",
)
@click.pass_obj
def subscribe(
    home: OwnerHome,
    name: str | None,
    roles: Sequence[str],
    attributes: dict[str, list[str]],
    credentials: Sequence[Path],
    staff_list: Path | None,
    encoding: str | None,
    key: Path | None,
    out: Path,
) -> None:
    """Add a subject, or replace its key, roles, attributes and credentials.

    A staff list has the columns name, key (a file) and roles. Any other column is an attribute.
    """
    if staff_list:
        _refuse_beside_a_list(name, roles, attributes, credentials, key)
        with home.open() as owner, progress("Subscribing"):
            written = owner.subscribe_csv(file_or_input(staff_list), out, encoding=encoding)
        subscribed = count(len(written), "subject")
        say(f"Subscribed {subscribed}, as of the next `publish`. Give each its file in {out}, for `subject enrol`")
        return
    name = _one_name(name, encoding)
    if key is None:
        raise click.UsageError("Missing option '--key'.")
    check_writable(out)
    with home.open() as owner:
        files.write(out, owner.subscribe(name, key, roles=roles, credentials=credentials, attributes=attributes))
    say(f"Subscribed {name}, as of the next `publish`. Give it {out} for `proofpress subject enrol`")


@click.command(epilog=example("owner invite jane --role clerk --valid-for 2d", "owner invite --csv staff.csv"))
@_membership
@click.option("--valid-for", type=DURATION, default="24h", show_default=True, help="How long a code works.")
@click.option("--excel", is_flag=True, help="Start a staff list's codes with the mark by which Excel knows UTF-8.")
@click.pass_obj
def invite(
    home: OwnerHome,
    name: str | None,
    roles: Sequence[str],
    attributes: dict[str, list[str]],
    credentials: Sequence[Path],
    staff_list: Path | None,
    encoding: str | None,
    valid_for: float,
    excel: bool,
) -> None:
    """Print a one-time code for enrolling through `owner serve`.

    A staff list has the columns name and roles. Any other column is an attribute. It prints CSV, with a name and a
    code for each who has not enrolled.
    """
    if staff_list:
        _refuse_beside_a_list(name, roles, attributes, credentials)
        with home.open() as owner, progress("Inviting"):
            codes = owner.invite_csv(file_or_input(staff_list), valid_for=valid_for, encoding=encoding)
        # Even a signed number is a name here, and must keep its sign.
        rows = [{"name": "'" * each.startswith(("+", "-")) + each, "code": code} for each, code in codes.items()]
        print_result(to_csv(rows, for_excel=excel) or "name,code\r\n", end="")
        say(f"Invited {count(len(codes), 'subject')}. Whoever first uses a code takes its name, so send each privately")
        return
    name = _one_name(name, encoding or excel)
    with home.open() as owner:
        code = owner.invite(name, roles=roles, credentials=credentials, attributes=attributes, valid_for=valid_for)
    print_result(code)
    say(f"Whoever first runs `proofpress subject join OWNER_URL CODE` with this becomes {name}, so send it privately")


def _refuse_beside_a_list(*of_one_subject: object) -> None:
    if any(of_one_subject):
        raise click.UsageError("With --csv, names, keys, roles and attributes come from the list alone.")


def _one_name(name: str | None, list_option: object) -> str:
    if name is None:
        raise click.UsageError("Missing argument 'NAME'. Give one, or a staff list with --csv.")
    if list_option:
        raise click.UsageError("--encoding and --excel are for a staff list, given with --csv.")
    return name


@click.command(epilog=example("owner revoke jane", "owner publish"))
@click.argument("name")
@click.pass_obj
def revoke(home: OwnerHome, name: str) -> None:
    """End a subscription, or withdraw an invitation."""
    with home.open() as owner:
        owner.revoke(name)
    say(f"Revoked {name}. Publishers go on serving it until the next `publish`")
