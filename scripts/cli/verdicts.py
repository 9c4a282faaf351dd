"""What the commands that verify share: their options, the HTML report, and the words of a verdict."""

from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import TypeVar

import click

from ...common.errors import ProofpressError
from ...common.system import files
from ...subject import Answer, SavedAnswer
from ...subject.saved import Asked
from . import answers
from .options import DURATION, FILE, check_writable, clock_skew_option, json_option, together
from .terminal import count, progress, say, timestamp, warn

A = TypeVar("A", bound=Answer)

_HINTS = 3  # for a glob

freshness_options = together(
    click.option("--max-age", type=DURATION, help="Refuse a checkpoint that was issued longer ago, such as 15m."),
    clock_skew_option,
)
output_options = together(
    json_option,
    click.option(
        "--format",
        "form",
        type=click.Choice(["text", "csv", "excel"]),
        default="text",
        help="text has a line for each node, and csv a row. excel is csv with the byte order mark that Excel needs.",
    ),
    click.option("--html", type=FILE, metavar="FILE", help="Write a page with the answer, or with why it failed."),
)

saved_reply_options = together(
    click.argument("reply", type=FILE),
    output_options,
    click.option("--now", is_flag=True, help="Require that it is still fresh. --max-age implies this."),
    freshness_options,
)


class ReportPage:
    """The page for `--html`. It is written on failure too, so that an earlier run's verdict is never left standing."""

    def __init__(self, path: Path | None, document: str | None = None, xpath: str | None = None) -> None:
        check_writable(path)
        self._path, self._document, self._xpath = path, document, xpath

    def __enter__(self) -> "ReportPage":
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


def report_saved(
    verify: Callable[..., SavedAnswer],
    as_json: bool,
    form: str,
    html: Path | None,
    now: bool,
    max_age: float | None,
    clock_skew: float,
) -> None:
    """Prints a saved reply's result, and all that one must know to read it rightly. `verify` takes the last three."""
    chosen = chosen_form(as_json, form)
    with ReportPage(html) as page, progress("Verifying"):
        answer = page.show(verify(now=now, max_age=max_age, clock_skew=clock_skew))
    answers.print_answer(answer, chosen)
    question = _describe(answer.asked)
    say(f"It answers the query {question}")
    if not question.isascii():  # whoever saved it may have chosen letters that only look like others
        say(f"Spelt in ASCII, that is {question.encode('ascii', 'backslashreplace').decode()}")
    view = f"the view of the subscriber {answer.subject!r}" if answer.subject else "the anonymous view"
    say(f"It holds of {view}, and says nothing of what is hidden from that view")
    issued = timestamp(answer.issued)
    if now or max_age is not None:
        say_verdict(answer, f"authentic, complete and still fresh, from a checkpoint of {issued}")
    else:
        say_verdict(answer, f"authentic and complete as of its checkpoint's time, {issued}")
    if answer.signer_retired:
        warn(f"the owner has retired the key that signed it, {answer.owner}; if that has leaked, it proves nothing")


def chosen_form(as_json: bool, form: str) -> str:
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


def say_verdict(answer: Answer, proved: str) -> None:
    what = f"version {answer.version}"
    if answer.documents is not None:
        what = f"{count(len(answer.documents), 'document')} together and none left out"
    say(f"Verified {answer.document}, {what}: {proved} (expiry {timestamp(answer.expires)})")
    if answer.hint:
        say(f"hint: {answer.hint}")


def say_verdict_on_glob(glob: str, matches: Sequence[Answer]) -> None:
    """One verdict for all, and each distinct hint once."""
    verdict = f"Verified: {glob} matches {count(len(matches), 'document')} in your view, and no other"
    if matches:
        expiry = timestamp(min(answer.expires for answer in matches))
        verdict += f"; each answer is authentic, complete and fresh (expiry {expiry})"
    say(verdict)
    hinted: dict[str, list[str]] = {}
    for answer in matches:
        if answer.hint:
            hinted.setdefault(answer.hint, []).append(answer.document)
    for hint, (first, *others) in islice(hinted.items(), _HINTS):
        say(f"hint: {hint} (in {first}{f' and {len(others):,} more' if others else ''})")
