"""The owner's commands for indexes."""

import click

from .options import example, json_option, ns_option
from .owner import OwnerHome
from .terminal import print_json, print_lines, say

_names_argument = click.argument("names", metavar="NAME...", nargs=-1, required=True)


@click.group(epilog=example("owner index add birthDate @price", "owner index list"))
def index() -> None:
    """Index values, so that ranges and prefixes are cheap.

    Equality needs no index. `subject query --explain` says which one would narrow a query.
    """


@index.command(epilog=example("owner index add birthDate @price", "owner index add h:given --ns h=urn:hl7-org:v3"))
@_names_argument
@ns_option
@click.pass_obj
def add(home: OwnerHome, names: tuple[str, ...], namespaces: dict[str, str]) -> None:
    """Index the elements, or @attributes, with each NAME in every document."""
    with home.open() as owner:
        owner.add_index(*names, namespaces=namespaces)
    say(f"The next `publish` indexes {', '.join(names)}")


@index.command(epilog=example("owner index remove birthDate"))
@_names_argument
@ns_option
@click.pass_obj
def remove(home: OwnerHome, names: tuple[str, ...], namespaces: dict[str, str]) -> None:
    """Stop indexing each NAME."""
    with home.open() as owner:
        owner.remove_index(*names, namespaces=namespaces)
    say(f"The next `publish` drops the index of {', '.join(names)}")


@index.command("list", epilog=example("owner index list"))
@json_option
@click.pass_obj
def list_indexes(home: OwnerHome, as_json: bool) -> None:
    """Print the indexed names, with any namespace in braces."""
    with home.open() as owner:
        names = owner.indexes()
    if as_json:
        print_json(names)
    else:
        print_lines(names)
