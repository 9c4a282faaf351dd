"""Queries across documents: what a glob over many small ones costs, and one question over many large ones.

Run it alone with `python -m proofpress.scripts.bench.across_documents`.
"""

import random
from collections.abc import Callable
from pathlib import Path

import click

from . import registry, report
from .parties import REGISTRY_POLICY, Parties
from .workloads import GLOBS, cpu_seconds

MANY, COPIES = 20_000, 40
CDA = "urn:hl7-org:v3"
PROBLEM = "ClinicalDocument/component/structuredBody/component/section/entry/act/entryRelationship/observation"
PNEUMONIA = "233604007"

_SAMPLE = 1000  # documents that are asked for one at a time, to compare with


def run(folder: Path, corpus: Path, count: int = MANY) -> None:
    _small_documents(Parties(folder / "small"), count)
    if sources := sorted(corpus.glob("ccda-*.xml")):
        _clinical_documents(Parties(folder / "clinical"), sources)


def _small_documents(parties: Parties, count: int) -> None:
    with parties.new_owner(REGISTRY_POLICY) as owner, parties.publisher() as publisher:
        parties.subscribe(owner, "house", "doctor")
        records = (registry.record(random.Random(number), number) for number in range(count))
        owner.add_all({str(number): f"<registry>{each}</registry>".encode() for number, each in enumerate(records)})
        parties.publish(owner)
        with parties.client("house") as client:
            sample = client.documents()[:_SAMPLE]
            for xpath in GLOBS:
                alone = _cpu(publisher, lambda: [client.query(name, xpath) for name in sample])  # noqa: B023
                for what, ask in (("A glob over", client.query_all), ("`--together` over", client.query_together)):
                    report.against(
                        f"{what} {count:,} small documents, `{xpath}`, CPU of both sides",
                        _cpu(publisher, lambda: ask("*", xpath)),  # noqa: B023 (called at once)
                        "a request for each",
                        alone * count / len(sample),
                        "s",
                    )


def _clinical_documents(parties: Parties, sources: list[Path]) -> None:
    with parties.new_owner(REGISTRY_POLICY) as owner, parties.publisher():
        parties.subscribe(owner, "house", "doctor")
        for copy in range(COPIES):
            for source in sources:
                owner.add(source, f"{copy}/{source.name}")
        parties.publish(owner)
        size = COPIES * sum(source.stat().st_size for source in sources)
        for what, xpath in (
            ("which have a problem code", f"/collection/document[{PROBLEM}/value/@code='{PNEUMONIA}']/@id"),
            ("those problems in full", f"/collection/document/{PROBLEM}[value/@code='{PNEUMONIA}']"),
            ("which have it, by `//`", f"/collection/document[.//value/@code='{PNEUMONIA}']/@id"),
        ):
            with parties.client("house") as client:
                sent = sum(client.query_together("*", xpath, default_namespace=CDA).cost.values())
            most = None if "//" in xpath else 0.25
            report.against(f"{COPIES * len(sources)} C-CDAs, {what}", sent, "their size", size, "bytes", most=most)


def _cpu(server: int, work: Callable[[], object]) -> float:
    """The seconds of CPU that this process and the server spend on it."""
    before = cpu_seconds(server)
    work()
    return cpu_seconds(server) - before


@click.command()
@click.option("--documents", default=MANY, show_default=True)
@click.option("--corpus", type=click.Path(path_type=Path), default="../shared/corpus", show_default=True)
def main(documents: int, corpus: Path) -> None:
    with report.table() as folder:
        run(folder, corpus, documents)


if __name__ == "__main__":
    main()
