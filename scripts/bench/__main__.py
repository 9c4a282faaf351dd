"""Runs Proofpress and its peers on the same inputs, and prints medians, ratios and peak memory."""

from pathlib import Path

import click

from . import (
    across_documents,
    anonymous,
    expectations,
    many_documents,
    organisations,
    peers,
    queries,
    refusing,
    release,
    report,
    static_sites,
    writes,
)
from .one_document import Registry, corpus_document

_PARTS = (
    "1",
    "10",
    "100",
    "queries",
    "writes",
    "corpus",
    "many",
    "across",
    "refusing",
    "organisations",
    "expectations",
    "anonymous",
    "sites",
    "release",
)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("--runs", default=5, show_default=True, help="Runs of each slow measurement.")
@click.option(
    "--corpus",
    type=click.Path(path_type=Path),
    default="../shared/corpus",
    show_default=True,
    help="Where xmark-auction.xml and ccda-ccd.xml are.",
)
@click.option(
    "--release",
    "other_python",
    metavar="PYTHON",
    type=click.Path(exists=True, path_type=Path),
    help="A Python that has another release installed. The part `release` needs it.",
)
def main(parts: tuple[str, ...], runs: int, corpus: Path, other_python: Path | None) -> None:
    """PARTS are the registry's sizes in megabytes, or the names of other benchmarks. With none, all are run."""
    if "release" in parts and other_python is None:
        raise click.UsageError("The part `release` needs --release.")
    key, parts = peers.new_key(), parts or _PARTS
    with report.table() as folder:
        signing = {size: Registry(folder, size, key, runs).run() for size in (1, 10, 100) if str(size) in parts}
        if {10, 100} <= signing.keys():
            report.against("Add, sign and store, 100 MB", signing[100], "10 MB", signing[10], "s", most=12)
        if "queries" in parts:
            queries.run_sizes(folder, [10, 100], key, min(runs, 3))
        if "writes" in parts:
            writes.run(folder)
        if "corpus" in parts and corpus.is_dir():
            people = [f"/site/people/person[@id='person{number}']" for number in range(300)]
            corpus_document(folder / "xmark", "XMark", corpus / "xmark-auction.xml", "//creditcard", people, key, runs)
            codes = [f"//*[@code='{code}']" for code in ("48765-2", "10160-0", "11450-4", "30954-2")] * 10
            social = "//*[local-name()='section'][*/@code='29762-2']"
            corpus_document(folder / "ccda", "C-CDA", corpus / "ccda-ccd.xml", social, codes, key, runs)
        if "many" in parts:
            many_documents.run(folder, runs)
        if "across" in parts:
            across_documents.run(folder, corpus)
        if "refusing" in parts:
            refusing.run(folder)
        if "organisations" in parts:
            organisations.run(folder, min(runs, 3))
        if "expectations" in parts:
            expectations.run(folder)
        if "anonymous" in parts:
            anonymous.run(folder, runs)
        for megabytes in (10, 100) if "sites" in parts else ():
            static_sites.run(folder, megabytes, min(runs, 3))
        if "release" in parts and other_python:
            release.run(folder, other_python)


if __name__ == "__main__":
    main()
