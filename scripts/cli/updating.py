"""What the two `update` commands share: the request, from a file or from one-line forms, and the outcome."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import FILE, document_argument, file_or_input, json_option, ns_option, together
from .terminal import count, print_json, say, warn

if TYPE_CHECKING:
    from ...common.protocol.messages import UpdateResult
    from ...common.protocol.xupdate import Kind

# For each operation: its option, what that takes, and what it does.
_FORMS: "dict[Kind, tuple[str, str, str]]" = {
    "insert-before": ("--insert-before", "XPATH XML", "Add XML before each selected node."),
    "insert-after": ("--insert-after", "XPATH XML", "Add XML after each."),
    "append": ("--append", "XPATH XML", "Add XML as the last children of each."),
    "update": ("--set", "XPATH TEXT", "Set the value of each."),
    "rename": ("--rename", "XPATH NAME", "Rename each."),
    "remove": ("--remove", "XPATH", "Remove each."),
}
_KINDS = {kind.replace("-", "_"): kind for kind in _FORMS}

update_options = together(
    document_argument,
    click.argument("file", metavar="[XUPDATE_FILE]", type=FILE, required=False),
    *(
        click.option(flag, name, multiple=True, nargs=len(takes.split()), metavar=takes, help=text)
        for name, (flag, takes, text) in zip(_KINDS, _FORMS.values(), strict=True)
    ),
    ns_option,
    click.option("--dry-run", is_flag=True, help="Decide the request, and store nothing."),
    click.option("--if-version", type=click.IntRange(1), metavar="N", help="Refuse unless ID is at this version."),
    json_option,
)


class UpdateCommand(click.Command):
    """Hands its function one `xupdate`, with one-line forms in the order in which they were typed."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[__name__] = [option.name for option in self.make_parser(ctx).parse_args(list(args))[2]]
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        given = {name: iter(ctx.params.pop(name)) for name in _KINDS}
        forms = [(_KINDS[name], next(given[name])) for name in ctx.meta[__name__] if name in given]
        file, namespaces = ctx.params.pop("file"), ctx.params.pop("namespaces")
        if bool(file) == bool(forms):
            ctx.fail("Give either an XUpdate file, or one-line forms such as --set XPATH TEXT.")
        if file and namespaces:
            ctx.fail("--ns is for the one-line forms; a file declares its own prefixes.")
        ctx.params["xupdate"] = _request(file, forms, namespaces)
        return super().invoke(ctx)


def _request(file: Path | None, forms: "list[tuple[Kind, Any]]", namespaces: Mapping[str, str]) -> Path | bytes:
    from ...common.protocol.xupdate import OneLine, build_xupdate

    if file:
        return file_or_input(file)
    return build_xupdate(
        (OneLine(kind, given) if isinstance(given, str) else OneLine(kind, *given) for kind, given in forms), namespaces
    )


def report_update(result: "UpdateResult", as_json: bool) -> None:
    if as_json:
        print_json(result)
    verb = "Would change" if result.dry_run else "Changed"
    skipped = f", skipping {result.skipped:,}" if result.skipped else ""
    state = "is now" if result.changed and not result.dry_run else "stays"
    say(f"{verb} {count(result.changed, 'node')}{skipped}; {result.document} {state} at version {result.version}")
    if result.publishers_behind:
        warn(f"the change has yet to reach {count(result.publishers_behind, 'publisher')}; the owner keeps trying")
