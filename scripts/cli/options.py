"""What several commands take, and how the groups find their commands."""

import os
import re
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import click

from ...common import limits
from ...common.errors import InputError
from ...common.system.files import file_errors

Command = TypeVar("Command", bound=Callable[..., Any])

# Whether a file can be read is for the library to say: that is bad input, not wrong usage.
FILE = click.Path(path_type=Path, readable=False)
STANDARD_STREAM = Path("-")

_SECONDS_IN = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 24 * 3600}


@dataclass
class Invocation:
    owes_json: bool = False
    """Whether a failure is to be printed as JSON too."""


class LazyGroup(click.Group):
    """Imports a command's module only to run it, so that no role starts slower for the others' sake.

    `modules` maps modules of this package to the commands in them, in the order that `--help` lists them.
    """

    def __init__(self, *arguments: Any, modules: Mapping[str, Sequence[str]], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._homes = {name: module for module, names in modules.items() for name in names}

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self.commands, *self._homes]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._homes:
            return super().get_command(ctx, cmd_name)
        found = vars(import_module(f".{self._homes[cmd_name]}", __package__)).values()
        return next(each for each in found if isinstance(each, click.Command) and each.name == cmd_name)


class _Duration(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?)([smhd]?)", str(value))
        if not match:
            self.fail(f"{value!r} is not a length of time such as 90s, 15m, 12h or 7d.", param, ctx)
        return float(match[1]) * _SECONDS_IN[match[2]]


DURATION = _Duration()


def example(*commands: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  proofpress {command}" for command in commands)


def together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def dir_option(role: str) -> Callable[[Command], Command]:
    def in_data_folder() -> Path:
        from platformdirs import user_data_path

        return user_data_path("proofpress") / role

    variable = f"PROOFPRESS_{role.upper()}_DIR"
    return click.option(
        "--dir",
        "folder",
        type=FILE,
        metavar="DIR",
        envvar=variable,
        default=in_data_folder,
        help=f"The {role}'s state.  [default: ${variable}, or proofpress/{role} in your data folder]",
    )


def bindings_option(flag: str, name: str, metavar: str, text: str) -> Callable[[Command], Command]:
    def to_mapping(_context: click.Context, _option: click.Parameter, pairs: Sequence[str]) -> dict[str, str]:
        bound: dict[str, str] = {}
        for pair in pairs:
            key, equals, value = pair.partition("=")
            if not (key and equals):
                raise click.BadParameter(f"write {pair!r} as {metavar}.")
            if bound.setdefault(key, value) != value:
                raise click.BadParameter(f"{key!r} is given two values.")
        return bound

    return click.option(flag, name, multiple=True, metavar=metavar, callback=to_mapping, help=f"{text} Repeatable.")


def _note_json(context: click.Context, _option: click.Parameter, wanted: bool) -> bool:
    context.find_root().ensure_object(Invocation).owes_json = wanted
    return wanted


json_option = click.option("--json", "as_json", is_flag=True, callback=_note_json, help="Print one JSON object.")
document_argument = click.argument("document_id", metavar="ID")
ns_option = bindings_option("--ns", "namespaces", "PREFIX=URI", "Bind a prefix.")
ca_file_option = click.option(
    "--ca-file",
    type=FILE,
    metavar="FILE",
    envvar="PROOFPRESS_CA_FILE",
    show_envvar=True,
    help="The certificates to trust for TLS, in place of the system's.",
)
clock_skew_option = click.option(
    "--clock-skew",
    type=DURATION,
    default=f"{limits.CLOCK_SKEW_SECONDS}s",
    show_default=True,
    help="How far clocks may differ.",
)
dtd_options = together(
    click.option("--dtd", type=FILE, metavar="DTD", help="The DTD, if the file names none or another."),
    click.option("--external-entities", is_flag=True, help="Let entities include files from the document's folder."),
)


def file_or_input(path: Path) -> Path | bytes:
    """The path, or for `-` what standard input holds."""
    if path != STANDARD_STREAM:
        return path
    if not sys.stdin:
        raise InputError("standard input is closed")
    data = bytearray()
    # One chunk past the limit is enough for the reader to refuse it.
    while len(data) <= limits.DOCUMENT_BYTES and (chunk := sys.stdin.buffer.read(limits.MB)):
        data += chunk
    return bytes(data)


def check_writable(path: Path | None) -> None:
    """For a file that is written only after something has changed."""
    if path is None:
        return
    with file_errors("write", path):
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        if path.is_file() or not path.exists():
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
