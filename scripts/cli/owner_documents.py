"""The owner's commands for documents and their history."""

import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from ...common.errors import InputError
from ...common.system.files import file_errors
from .options import FILE, STANDARD_STREAM, document_argument, dtd_options, example, file_or_input, json_option
from .owner import OwnerHome
from .terminal import count, print_json, print_lines, print_result, progress, say, timestamp
from .updating import UpdateCommand, report_update, update_options


@click.command(epilog=example("owner add report.xml", "owner add invoices/", "owner add - --id feed.xml < feed.xml"))
@click.argument("paths", metavar="FILE...", type=FILE, nargs=-1, required=True)
@click.option("--id", "document_id", metavar="ID", help="The id of a single document.  [default: the file's name]")
@dtd_options
@click.pass_obj
def add(
    home: OwnerHome, paths: Sequence[Path], document_id: str | None, dtd: Path | None, external_entities: bool
) -> None:
    """Add documents, or new versions of them.

    A FILE may be gzipped, or `-` for standard input. A folder gives every .xml and .xml.gz file beneath it, with its
    path in that folder as its id. Hidden files and links are left out of it. A bad file is named and left out, and the
    others are added.
    """
    files = _by_id(paths, document_id)
    done = itertools.count(1)

    def tell(name: str, outcome: int | InputError) -> None:
        if isinstance(outcome, int):
            say(f"Added {name}, version {outcome}")
        else:
            say(f"error: {outcome}" if str(files[name]) in str(outcome) else f"error: {files[name]}: {outcome}")
        report("Adding", next(done), len(files))

    with home.open() as owner, progress("Adding") as report:
        if len(files) == 1:
            [(name, path)] = files.items()
            report(f"Adding {name}", 0, 0)
            tell(name, owner.add(file_or_input(path), name, dtd=dtd, external_entities=external_entities))
            return
        outcomes = owner.add_all(files, dtd=dtd, external_entities=external_entities, on_each=tell)
    if failed := sum(isinstance(outcome, InputError) for outcome in outcomes.values()):
        raise InputError(f"added {len(files) - failed:,} of {count(len(files), 'file')}, and left out {failed:,}")


def _by_id(paths: Sequence[Path], document_id: str | None) -> dict[str, Path]:
    found = [pair for path in paths for pair in _documents_at(path)]
    if document_id is not None:
        if len(found) > 1:
            raise click.UsageError("--id names one document, and there are several.")
        [(_, only_file)] = found
        return {document_id: only_file}
    if STANDARD_STREAM in paths:
        raise click.UsageError("Standard input needs --id.")
    files: dict[str, Path] = {}
    for name, path in found:
        if files.setdefault(name, path).absolute() != path.absolute():
            raise InputError(f"{files[name]} and {path} would both have the id {name!r}; nothing was added")
    return files


def _documents_at(path: Path) -> list[tuple[str, Path]]:
    from ...owner.owner import default_id

    if path == STANDARD_STREAM or not path.is_dir():
        return [(default_id(path), path)]
    if files := sorted(_xml_files(path)):
        return [((file.parent.relative_to(path) / default_id(file)).as_posix(), file) for file in files]
    raise InputError(f"{path} holds no .xml or .xml.gz file")


def _xml_files(folder: Path) -> Iterator[Path]:
    """Hidden files are an editor's or a system's, and a link may lead to what was never meant to be published."""
    with file_errors("read", folder), os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.startswith("."):
                continue
            if entry.is_dir(follow_symlinks=False):
                yield from _xml_files(Path(entry))
            elif entry.name.lower().endswith((".xml", ".xml.gz")):
                if entry.is_file(follow_symlinks=False):
                    yield Path(entry)
                else:
                    say(f"warning: {entry.path} is not a plain file, and is left out; name it to add it")
            elif entry.is_symlink() and not os.path.isfile(entry):
                say(f"warning: {entry.path} is a link, and is left out; to add the folder that it leads to, name it")


@click.command(epilog=example("owner remove report.xml"))
@document_argument
@click.pass_obj
def remove(home: OwnerHome, document_id: str) -> None:
    """Withdraw a document. Its history is kept."""
    with home.open() as owner:
        owner.remove(document_id)
    say(f"Removed {document_id}. Publishers drop it at the next `publish`")


@click.command(
    cls=UpdateCommand,
    epilog=example("owner update company.xml raise.xml", "owner update company.xml --remove \"//staff[sid='L02']\""),
)
@update_options
@click.pass_obj
def update(
    home: OwnerHome, document_id: str, xupdate: Path | bytes, dry_run: bool, if_version: int | None, as_json: bool
) -> None:
    """Change a document with XUpdate, free of the policy.

    One-line forms may be repeated and mixed. They run in order, as one request.
    """
    with home.open() as owner, progress("Updating"):
        result = owner.update(document_id, xupdate, dry_run=dry_run, if_version=if_version)
    report_update(result, as_json)


@click.command(epilog=example("owner log company.xml"))
@document_argument
@json_option
@click.pass_obj
def log(home: OwnerHome, document_id: str, as_json: bool) -> None:
    """Show who changed what, and when.

    With --json, each entry also has the request and its sender's signature.
    """
    with home.open() as owner:
        entries = owner.log(document_id)
    if as_json:
        print_json({"document": document_id, "versions": entries})
        return
    lines = []
    for entry in entries:
        author = "the operator" if entry.author is None else f"{entry.author} (signed)"
        verb = "added" if entry.changes is None else "updated"
        lines.append(f"version {entry.version}  {timestamp(entry.time)}  {verb} by {author}")
        lines += ["  {operation} {path}  {number}".format_map(change) for change in entry.changes or ()]
    print_lines(lines)


@click.command(epilog=example("owner export report.xml --version 1", "owner export report.xml --enhanced"))
@document_argument
@click.option("--enhanced", is_flag=True, help="The security-enhanced document, as last published.")
@click.option("--structure", is_flag=True, help="The secure structure, as last published.")
@click.option("--version", type=int, metavar="N", help="An earlier version of the source.")
@click.pass_obj
def export(home: OwnerHome, document_id: str, enhanced: bool, structure: bool, version: int | None) -> None:
    """Print a document's source, or a signed artefact."""
    if enhanced and structure:
        raise click.UsageError("Give --enhanced or --structure, not both.")
    with home.open() as owner, progress("Exporting"):
        xml = owner.export(
            document_id, "enhanced" if enhanced else "structure" if structure else "source", version=version
        )
    print_result(xml)
