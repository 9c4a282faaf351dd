"""Benchmarks on many small documents and many subjects."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from . import registry
from .measuring import in_turns, median_time, timed
from .parties import REGISTRY_POLICY, Parties
from .report import against, figure

MANY = 10_000
_LOOKUPS = 200


def run(folder: Path, runs: int) -> None:
    one, parties = Parties(folder / "one"), Parties(folder / "many")
    with _serving(one, 1) as alone, _serving(parties, MANY) as among_many:
        ours, baseline = in_turns(runs, among_many, alone)
    against(f"A lookup among {MANY:,} documents and subjects", ours, "one of each", baseline, "s", most=2)
    with parties.publisher(), parties.owner() as owner:
        steps: dict[str, Callable[[], object]] = {
            "renewing": lambda: None,
            "subscribing": lambda: parties.subscribe(owner, "late", "doctor"),
            "adding one": lambda: owner.add(_document(MANY), "late.xml"),
        }
        for label, step in steps.items():
            step()
            signed: list[str] = []
            figure(f"… `publish` after {label}", timed(lambda: signed.extend(owner.publish().signed)), "s")  # noqa: B023
            figure("… other documents that it signed", len(set(signed) - {"late.xml"}), "documents", 0)


def _document(number: int) -> bytes:
    return f"<registry>{registry.record(random.Random(number), number)}</registry>".encode()


@contextmanager
def _serving(parties: Parties, count: int) -> Iterator[Callable[[], list[float]]]:
    """Gives a measure of lookups, each in a document chosen at random."""
    with parties.new_owner(REGISTRY_POLICY) as owner, parties.publisher():
        parties.subscribe(owner, "house", "doctor")
        for number in range(count):
            owner.add(_document(number), f"{number}.xml")
        for number in range(1, count):
            owner.subscribe(f"p{number:06d}", parties.folder / "house" / "subject.pub", roles=["patient"])
        parties.publish(owner)
        rng = random.Random(1)
        with parties.client("house") as client:

            def look_up(number: int) -> None:
                client.query(f"{number}.xml", f"//patient[@id='p{number:06d}']")

            yield lambda: [median_time(look_up, rng.choices(range(count), k=_LOOKUPS))]
