"""The owner's commands for the policy, and for seeing what it does."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ...common.errors import InputError
from .options import FILE, document_argument, example, file_or_input, json_option, ns_option
from .owner import OwnerHome
from .terminal import count, print_json, print_lines, print_result, progress, say

if TYPE_CHECKING:
    from ...owner.policy.compare import Difference
    from ...owner.policy.explain import Citation, Explanation
    from ...owner.policy.public import PublicDocument

_NAMES_SHOWN = 5

_as_option = click.option("--as", "subject", required=True, metavar="NAME", help="A subscriber, or `anonymous`.")


@click.group(epilog=example("owner policy check policy.xml", "owner policy set policy.xml"))
def policy() -> None:
    """Set, show or check the access rules."""


@policy.command("set", epilog=example("owner policy set policy.xml"))
@click.argument("file", type=FILE)
@click.pass_obj
def set_policy(home: OwnerHome, file: Path) -> None:
    """Replace the whole policy."""
    with home.open() as owner, progress("Setting the policy"):
        owner.set_policy(file_or_input(file))
    say("Set the policy. It takes effect at the next `publish`; `policy check` looks for mistakes first")


@policy.command(epilog=example("owner policy show > policy.xml"))
@click.pass_obj
def show(home: OwnerHome) -> None:
    """Print the policy in force."""
    with home.open() as owner:
        xml = owner.policy()
    if xml is None:
        raise InputError("there is no policy yet; run `proofpress owner policy set FILE`")
    print_result(xml)


@policy.command(epilog=example("owner policy check", "owner policy check proposed.xml"))
@click.argument("file", type=FILE, required=False)
@json_option
@click.pass_obj
def check(home: OwnerHome, file: Path | None, as_json: bool) -> None:
    """Look for mistakes in the policy in force, or in a proposed one.

    Lists what is public, and the sum of the views that a site would hold.
    For a FILE, also shows who would gain and lose which nodes.
    An error or a failed expectation exits with 1, and warnings with 0.
    """
    with home.open() as owner, progress("Checking"):
        report = owner.check_policy(file and file_or_input(file))
    if as_json:
        print_json(report)
    else:
        print_lines(f"error: {failure}" for failure in report.failures)
        print_lines(f"at the next publish, {line}" for line in report.held_back)
        print_lines(f"warning: {line}" for line in report.summary)
        print_lines(_describe_public(report.public))
        print_lines(line for difference in report.differences for line in _describe_difference(difference))
        if (site := report.site) and site.editions:
            total = f"{count(site.view_bytes, 'byte')} in all"
            say(f"site: {count(site.editions, 'view')}, of {total}; the limit is {site.limit:,}")
        if site and site.refusal:
            say(f"site: {site.refusal}")
    if report.failures:
        # Not raised, since under --json an error would print a second object after the report.
        say(f"error: {count(len(report.failures), 'expectation')} failed")
        raise click.exceptions.Exit(InputError.exit_status)
    unchanged = "; nobody's view would change" if file and not report.differences else ""
    say(f"No errors, {count(len(report.warnings), 'warning')}{unchanged}")


def _some(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def _describe_public(documents: "Sequence[PublicDocument]") -> Iterator[str]:
    alike: dict[tuple[bool, tuple[str, ...]], list[str]] = {}
    for each in documents:
        alike.setdefault((each.whole, each.rules), []).append(each.document)
    for (whole, rules), ids in alike.items():
        extent, noun = "all" if whole else "part", "rule" if len(rules) == 1 else "rules"
        yield f"public: {extent} of {_some(ids)}, under {noun} {', '.join(rules)}"


def _describe_difference(difference: "Difference") -> Iterator[str]:
    who = _some([name or "anonymous readers" for name in difference.subscribers])
    yield f"{difference.document}: {who} would gain {count(difference.gained, 'node')} and lose {difference.lost:,}"
    yield from (f"  + {path}" for path in difference.gained_examples)
    yield from (f"  - {path}" for path in difference.lost_examples)


@click.command(epilog=example("owner view company.xml --as jane"))
@document_argument
@_as_option
@click.pass_obj
def view(home: OwnerHome, document_id: str, subject: str) -> None:
    """Print what a subject sees of a document.

    It uses the newest version and policy, published or not.
    """
    with home.open() as owner, progress("Building the view"):
        xml = owner.view(document_id, subject)
    print_result(xml)


@click.command(epilog=example("owner explain company.xml //salary --as jane"))
@document_argument
@click.argument("xpath")
@_as_option
@ns_option
@json_option
@click.pass_obj
def explain(
    home: OwnerHome, document_id: str, xpath: str, subject: str, namespaces: dict[str, str], as_json: bool
) -> None:
    """Show which rule decides each selected node.

    XPATH is evaluated on the source, so it can select what the subject does not see.
    """
    with home.open() as owner, progress("Explaining"):
        explanations = owner.explain(document_id, xpath, subject, namespaces=namespaces)
    if as_json:
        print_json({"document": document_id, "subject": subject, "nodes": explanations})
    else:
        print_lines(line for explanation in explanations for line in _describe_node(explanation))
    if not explanations:
        say("The XPath selects no node. A name in a namespace needs a prefix, bound with --ns")


def _describe_node(node: "Explanation") -> Iterator[str]:
    yield f"{node.path}: {node.outcome}{', searchable' if node.searchable else ''}"
    if node.cut_off_by:
        yield f"  cut off by its hidden ancestor {node.cut_off_by}"
    else:
        yield f"  {_decision(node.decided_by, node.lost)}"
    for verdict in node.writes:
        if verdict.decided_by:
            yield f"  {_decision(verdict.decided_by, verdict.lost)}"
    if unreached := [verdict.privilege for verdict in node.writes if not verdict.decided_by]:
        yield f"  no rule grants {', '.join(unreached)}"
    for dependency in node.depends_on:
        yield f"  rule {dependency.rule} depends on {', '.join(dependency.paths)}"
    for rule in node.supports:
        yield f"  rule {rule} depends on this node"
    if node.read_label or node.write_label:
        yield f"  labels: read {node.read_label or 'none'}, write {node.write_label or 'none'}"


def _decision(winner: "Citation | None", losers: "tuple[Citation, ...]") -> str:
    if winner is None:
        return "no rule grants read"
    verb = "grants" if winner.grant else "denies"
    text = f"rule {winner.rule} (line {winner.line}) {verb} {winner.privilege}"
    text += " of the name alone" if winner.bare else ""
    return text + "".join(f", over rule {loser.rule} (line {loser.line})" for loser in losers)
