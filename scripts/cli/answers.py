"""Verified answers as text, JSON or CSV."""

from collections.abc import Iterator, Sequence
from typing import Any

from ...common.xpath.results import to_plain, to_text
from ...subject import FetchedAnswer, SavedAnswer
from .spreadsheet import rows_of, to_csv
from .terminal import print_json, print_lines, print_result

Answer = FetchedAnswer | SavedAnswer

_FIELDS = ("document", "version", "query", "subject", "owner", "checkpoint", "issued", "expires", "hint")


def print_answer(answer: Answer, form: str) -> None:
    if form == "json":
        print_json(_as_object(answer))
    elif form in ("csv", "excel"):
        print_result(to_csv(rows_of(answer.result), for_excel=form == "excel"), end="")
    else:
        print_lines(_as_lines(answer))


def print_answers(glob: str, answers: Sequence[Answer], form: str) -> None:
    """Each item comes with the id of its document."""
    if form == "json":
        print_json({"glob": glob, "answers": [_as_object(answer) for answer in answers]})
    elif form in ("csv", "excel"):
        rows = [{"(document)": answer.document} | row for answer in answers for row in rows_of(answer.result)]
        print_result(to_csv(rows, for_excel=form == "excel"), end="")
    else:
        print_lines(f"{answer.document}\t{line}" for answer in answers for line in _as_lines(answer))


def _as_lines(answer: Answer) -> Iterator[str]:
    plain = to_plain(answer.result)
    for item in plain if isinstance(plain, list) else [plain]:
        yield to_text(item)


def _as_object(answer: Answer) -> dict[str, Any]:
    fields = {name: getattr(answer, name) for name in _FIELDS} | {"result": to_plain(answer.result)}
    fields |= {"variables": to_plain(answer.asked.variables), "namespaces": answer.asked.namespaces}
    fields |= {"default_namespace": answer.asked.default_namespace, "xpath_version": answer.asked.version}
    fields["anonymous"] = not answer.subject
    if answer.documents is not None:
        fields["documents"] = answer.documents
    if isinstance(answer, SavedAnswer):
        fields["signer_retired"] = answer.signer_retired
    if isinstance(answer, FetchedAnswer):
        failures = {url: {"error": error.kind, "message": str(error)} for url, error in answer.passed_over.items()}
        fields |= {"publisher": answer.publisher, "passed_over": failures, "anchors": answer.anchors}
        fields |= {"why_wide": answer.why_wide, "bytes": answer.cost}
    return fields
