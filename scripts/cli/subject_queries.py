"""The subject's commands that read: nothing reaches standard output until it is verified."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from ...common.errors import ProofpressError
from ...common.system import files
from ...subject import Answer, Client, FetchedAnswer, Subject
from ...subject.saved import Asked
from . import answers, passphrases
from .options import (
    DURATION,
    FILE,
    bindings_option,
    ca_file_option,
    check_writable,
    clock_skew_option,
    document_argument,
    example,
    json_option,
    ns_option,
    together,
)
from .terminal import count, print_json, print_lines, progress, say, timestamp

A = TypeVar("A", bound=Answer)

_freshness_options = together(
    click.option("--max-age", type=DURATION, help="Refuse a checkpoint that was issued longer ago, such as 15m."),
    clock_skew_option,
)
_connection_options = together(
    _freshness_options,
    click.option(
        "--fallback", "fallbacks", multiple=True, metavar="URL", help="Try this if URL is down or lying. Repeatable."
    ),
    ca_file_option,
)
_output_options = together(
    json_option,
    click.option(
        "--format",
        "form",
        type=click.Choice(["text", "csv"]),
        default="text",
        help="text has a line for each node, and csv a row.",
    ),
    click.option("--html", type=FILE, metavar="FILE", help="Write a page with the answer, or with why it failed."),
)


@click.command(
    epilog=example(
        "subject query https://publisher.example report.xml \"//Patent[@Dept='DICO']\"",
        "subject query https://publisher.example registry.xml '//patient[@id=$id]' --var id=p7 --json",
        "subject query https://publisher.example 'invoices/*' 'sum(//total)'",
    )
)
@click.argument("url")
@document_argument
@click.argument("xpath")
@ns_option
@click.option("--default-ns", metavar="URI", help="The namespace of element names that have no prefix.")
@bindings_option("--var", "variables", "NAME=VALUE", "Bind $NAME to a string.")
@click.option(
    "--xpath", "xpath_version", type=click.Choice(["1.0", "3.1"]), default="1.0", help="The version.  [default: 1.0]"
)
@_output_options
@click.option("--save", type=FILE, metavar="REPLY", help="Keep the reply, for `subject verify`.")
@click.option("--explain", is_flag=True, help="Show what the publisher was asked for, and the bytes that it cost.")
@_connection_options
@click.pass_obj
def query(
    folder: Path,
    /,
    url: str,
    document_id: str,
    xpath: str,
    namespaces: dict[str, str],
    default_ns: str | None,
    variables: dict[str, str],
    xpath_version: str,
    as_json: bool,
    form: str,
    html: Path | None,
    save: Path | None,
    explain: bool,
    **connection: Any,
) -> None:
    """Ask a publisher, verify its reply, and print the result.

    An ID with *, ? or [ queries every document that matches, unless one has exactly that id.
    """
    chosen = _form(as_json, form)
    check_writable(save)
    options: dict[str, Any] = {
        "namespaces": namespaces,
        "default_namespace": default_ns,
        "variables": variables,
        "xpath_version": xpath_version,
    }
    matches: list[FetchedAnswer] | None = None

    with _Page(html, document_id, xpath) as page, _client(folder, url, **connection) as client, progress("Asking"):
        if set(document_id).isdisjoint("*?[") or document_id in client.documents(document_id):
            fetched = [page.show(client.query(document_id, xpath, save=save, **options))]
        elif save or html:
            raise click.UsageError("--save and --html hold one document's answer, and ID is a glob.")
        else:
            fetched = matches = client.query_all(document_id, xpath, **options)
    if matches is None:
        answers.print_answer(fetched[0], chosen)
    else:
        answers.print_answers(document_id, matches, chosen)
    for answer in fetched:
        if explain:
            _explain(answer)
        _verdict(answer, "authentic, complete and fresh")
    if matches is not None:
        say(f"Verified: {document_id} matches {count(len(matches), 'document')} in your view, and no other")


@click.command("list", epilog=example("subject list https://publisher.example 'invoices/*'"))
@click.argument("url")
@click.argument("glob", default="*")
@json_option
@_connection_options
@click.pass_obj
def list_documents(folder: Path, /, url: str, glob: str, as_json: bool, **connection: Any) -> None:
    """List your documents, with proof that none is left out."""
    with _client(folder, url, **connection) as client, progress("Asking"):
        documents = client.documents(glob)
    if as_json:
        print_json({"documents": documents})
    else:
        print_lines(documents)
    say(f"Verified: {count(len(documents), 'document')}, and none left out")


@click.command(epilog=example("subject verify reply.xml", "subject verify reply.xml --now --html report.html"))
@click.argument("reply", type=FILE)
@_output_options
@click.option("--now", is_flag=True, help="Require that it is still fresh. --max-age implies this.")
@_freshness_options
@click.pass_obj
def verify(
    folder: Path,
    reply: Path,
    as_json: bool,
    form: str,
    html: Path | None,
    now: bool,
    max_age: float | None,
    clock_skew: float,
) -> None:
    """Check a saved reply offline, and print its result.

    It is judged as of its checkpoint's time, unless you give --now.
    """
    chosen = _form(as_json, form)
    with _Page(html) as page, progress("Verifying"):
        answer = page.show(Subject(folder).verify(reply, now=now, max_age=max_age, clock_skew=clock_skew))
    answers.print_answer(answer, chosen)
    say(f"It answers the query {_describe(answer.asked)}")
    if now or max_age is not None:
        _verdict(answer, "authentic, complete and still fresh")
    else:
        _verdict(answer, f"authentic and complete as of its checkpoint's time, {timestamp(answer.issued)}")


class _Page:
    """The page for `--html`. It is written on failure too, so that an earlier run's verdict is never left standing."""

    def __init__(self, path: Path | None, document: str | None = None, xpath: str | None = None) -> None:
        check_writable(path)
        self._path, self._document, self._xpath = path, document, xpath

    def __enter__(self) -> "_Page":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, ProofpressError):
            self._write(error)

    def show(self, answer: A) -> A:
        self._write(answer)
        return answer

    def _write(self, outcome: Answer | ProofpressError) -> None:
        if self._path:
            from ...subject.report import html_report  # slow to import

            page = html_report(outcome, document=self._document, query=self._xpath)
            files.write(self._path, page.encode(errors="replace"))


def _client(folder: Path, url: str, fallbacks: Sequence[str], **options: Any) -> Client:
    return Client.open(folder, url, *fallbacks, passphrase=passphrases.current, **options)


def _form(as_json: bool, form: str) -> str:
    if as_json and form != "text":
        raise click.UsageError("Give --json or --format, not both.")
    return "json" if as_json else form


def _describe(asked: Asked) -> str:
    bindings = [
        *(f"${name}={value!r}" for name, value in asked.variables.items()),
        *(f"xmlns:{prefix}={uri!r}" for prefix, uri in asked.namespaces.items()),
        *([f"xmlns={asked.default_namespace!r}"] if asked.default_namespace else []),
    ]
    return f"{asked.xpath} (XPath {', '.join([asked.version, *bindings])})"


def _verdict(answer: Answer, proved: str) -> None:
    say(f"Verified {answer.document}, version {answer.version}: {proved} (expiry {timestamp(answer.expires)})")
    if answer.hint:
        say(f"hint: {answer.hint}")


def _explain(answer: FetchedAnswer) -> None:
    for anchor in answer.anchors:
        say(f"anchor: {anchor}")
    parts = ", ".join(f"{part} {size:,}" for part, size in answer.cost.items())
    say(f"reply: {count(sum(answer.cost.values()), 'byte')} before compression ({parts})")
