"""The subject's commands that read: nothing reaches standard output until it is verified."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from ...subject import Client, FetchedAnswer, Subject
from . import answers, passphrases
from .options import (
    FILE,
    bindings_option,
    ca_file_option,
    check_writable,
    document_argument,
    example,
    json_option,
    ns_option,
    together,
)
from .terminal import count, print_json, print_lines, progress, say
from .verdicts import (
    ReportPage,
    chosen_form,
    freshness_options,
    output_options,
    report_saved,
    saved_reply_options,
    say_verdict,
    say_verdict_on_glob,
)

_connection_options = together(
    click.option(
        "--owner-key",
        type=FILE,
        metavar="OWNER.pub",
        help="Read what this owner has made public, as an anonymous reader. It keeps state only if given a DIR.",
    ),
    freshness_options,
    click.option(
        "--fallback", "fallbacks", multiple=True, metavar="URL", help="Try this if URL is down or lying. Repeatable."
    ),
    ca_file_option,
)


@click.command(
    epilog=example(
        "subject query https://publisher.example report.xml \"//Patent[@Dept='DICO']\"",
        "subject query https://publisher.example registry.xml '//patient[@id=$id]' --var id=p7 --json",
        "subject query https://publisher.example 'invoices/*' 'sum(//total)' --together",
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
@click.option("--together", "as_one", is_flag=True, help="Give one result over all the documents that ID matches.")
@output_options
@click.option("--save", type=FILE, metavar="REPLY", help="Keep the reply, for anyone to `verify`.")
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
    as_one: bool,
    as_json: bool,
    form: str,
    html: Path | None,
    save: Path | None,
    explain: bool,
    **connection: Any,
) -> None:
    """Ask a publisher, verify its reply, and print the result.

    An ID with *, ? or [ queries every document that matches, unless one has exactly that id.
    With --together, XPATH sees them as one tree: <collection><document id="…">…</document>…</collection>.
    """
    chosen = chosen_form(as_json, form)
    check_writable(save)
    options: dict[str, Any] = {
        "namespaces": namespaces,
        "default_namespace": default_ns,
        "variables": variables,
        "xpath_version": xpath_version,
    }
    matches: list[FetchedAnswer] | None = None

    with ReportPage(html, document_id, xpath) as page, _client(folder, url, **connection) as client, progress("Asking"):
        if as_one:
            fetched = [page.show(client.query_together(document_id, xpath, save=save, **options))]
        elif set(document_id).isdisjoint("*?[") or document_id in client.documents(document_id):
            fetched = [page.show(client.query(document_id, xpath, save=save, **options))]
        elif save or html:
            raise click.UsageError("--save and --html hold one answer, and ID is a glob; add --together.")
        else:
            fetched = matches = client.query_all(document_id, xpath, **options)
    if matches is None:
        answers.print_answer(fetched[0], chosen)
    else:
        answers.print_answers(document_id, matches, chosen)
    if explain:
        _explain(fetched)
    if matches is None:
        say_verdict(fetched[0], "authentic, complete and fresh")
    else:
        say_verdict_on_glob(document_id, matches)
    if save:
        _say_what_is_disclosed(save, fetched[0])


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
@saved_reply_options
@click.pass_obj
def verify(folder: Path, /, reply: Path, **options: Any) -> None:
    """Check a reply that you saved, offline, and print its result.

    It is judged as of its checkpoint's time, unless you give --now. For another's reply, see `proofpress verify`.
    """
    report_saved(partial(Subject(folder).verify, reply), **options)


def _client(folder: Path, url: str, fallbacks: Sequence[str], owner_key: Path | None, **options: Any) -> Client:
    if owner_key is None:
        return Client.open(folder, url, *fallbacks, passphrase=passphrases.current, **options)
    group = click.get_current_context().parent
    is_given = group and group.get_parameter_source("folder") != click.ParameterSource.DEFAULT
    return Client.anonymous(owner_key, url, *fallbacks, folder=folder if is_given else None, **options)


def _say_what_is_disclosed(file: Path, answer: FetchedAnswer) -> None:
    if not answer.subject:
        say(f"Saved {file}. It holds your query, and nothing else that is not public")
        return
    ids = "" if answer.documents is None else "the ids of all your documents, "
    say(
        f"Saved {file}. Besides the result, it discloses your name, token and rule numbers, {ids}the shape "
        f"of your view with its counts, whatever $USER rules show you, and at least: {'; '.join(answer.anchors)}"
    )


def _explain(fetched: Sequence[FetchedAnswer]) -> None:
    for anchor in dict.fromkeys(anchor for answer in fetched for anchor in answer.anchors):
        say(f"anchor: {anchor}")
    for reason in dict.fromkeys(reason for answer in fetched for reason in answer.why_wide):
        say(f"wide: {reason}")
    cost = Counter[str]()
    for answer in fetched:
        cost.update(answer.cost)
    parts = ", ".join(f"{part} {size:,}" for part, size in cost.items())
    say(f"reply: {count(cost.total(), 'byte')} before compression ({parts})")
