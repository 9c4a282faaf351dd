"""Benchmarks on many small documents and many subjects: `python -m proofpress.scripts.bench.many_documents`."""

import random
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path

import click

from ...common.protocol.xupdate import OneLine, build_xupdate
from ...owner import Owner
from . import registry
from .measuring import COMMAND, in_turns, median_time, timed
from .parties import REGISTRY_POLICY, Parties
from .report import against, figure, table

MANY, FEW = 10_000, 100
_LOOKUPS = 200
_PUBLISHES_PER_RUN = 3


class _Practice:
    """An owner with a record in a document of its own for each patient, and a publisher's process that has them all."""

    def __init__(self, parties: Parties, owner: Owner, size: int) -> None:
        self.parties, self.owner, self.size = parties, owner, size
        self._rng, self._new, self._old = random.Random(1), count(size), count(1)

    def look_up(self) -> list[float]:
        """Each in a document chosen at random."""
        with self.parties.client("house") as client:

            def look_up(number: int) -> None:
                client.query(f"{number}.xml", f"//patient[@id='p{number:06d}']")

            look_up(0)
            return [median_time(look_up, self._rng.choices(range(self.size), k=_LOOKUPS))]

    def add(self) -> None:
        number = next(self._new)
        self.owner.add(_document(number), f"{number}.xml")

    def subscribe(self, role: str = "patient") -> None:
        self.owner.subscribe(f"p{next(self._new):06d}", self.parties.folder / "house" / "subject.pub", roles=[role])

    def revoke(self) -> None:
        self.owner.revoke(f"p{next(self._old):06d}")

    def remove(self) -> None:
        self.owner.remove(f"{next(self._old)}.xml")

    def publish(self) -> None:
        self.parties.publish(self.owner)

    def open_and_publish(self) -> None:
        with self.parties.owner() as owner:
            self.parties.publish(owner)

    def run_command(self) -> None:
        command = [*COMMAND, "owner", "--dir", str(self.parties.folder / "owner"), "publish"]
        subprocess.run(command, check=True, capture_output=True)

    def write(self, service: str) -> list[float]:
        """From sending a write to its receipt, which comes once the publisher has the new version."""
        request = build_xupdate([OneLine("update", "//patient/name", f"Name {next(self._new)}")])
        with self.parties.client("house") as client:
            return [timed(lambda: client.update(service, "0.xml", request))]


_Step = Callable[[_Practice], None]
# Each row's change, what is timed after it, and the most that this may take against the same among few.
_SMALL_CHANGES: dict[str, tuple[_Step, _Step, float | None]] = {
    f"`publish` of one new document among {MANY:,} documents and subjects": (_Practice.add, _Practice.publish, 2),
    "… by a new `Owner`": (_Practice.add, _Practice.open_and_publish, 2),
    "… by the command": (_Practice.add, _Practice.run_command, 2),
    "… of only a renewal": (lambda _: None, _Practice.publish, None),
    "… of one new subscriber": (_Practice.subscribe, _Practice.publish, None),
    "… of one revocation": (_Practice.revoke, _Practice.publish, None),
    "… of one removal": (_Practice.remove, _Practice.publish, None),
}
_LARGE_CHANGES: dict[str, _Step] = {
    "`publish` for the first nurse, a new kind of reader, for whom every document is examined": partial(
        _Practice.subscribe, role="nurse"
    ),
    "… of a new policy, under which every document is signed": lambda practice: practice.owner.set_policy(
        REGISTRY_POLICY.replace(b"//note", b"//note | //city")
    ),
}


def run(folder: Path, runs: int) -> None:
    with _practice(folder / "many", MANY) as many, _practice(folder / "few", FEW) as few:
        with _practice(folder / "one", 1) as one:
            ours, baseline = in_turns(runs, many.look_up, one.look_up)
        against(f"A lookup among {MANY:,} documents and subjects", ours, "one of each", baseline, "s", most=2)
        _publish_rows(many, few, runs * _PUBLISHES_PER_RUN)


def _publish_rows(many: _Practice, few: _Practice, publishes: int) -> None:
    among_few = f"among {FEW}"
    for label, (change, publish, most) in _SMALL_CHANGES.items():
        ours, baseline = in_turns(publishes, *(partial(_time_after, each, change, publish) for each in (many, few)))
        against(label, ours, among_few, baseline, "s", most=most)
    many.add()
    many.subscribe()
    figure("… documents signed for a new one and a new subscriber", len(many.owner.publish().signed), "documents", 1)
    with many.parties.service() as busy, few.parties.service() as quiet:
        ours, baseline = in_turns(publishes, partial(many.write, busy), partial(few.write, quiet))
    against("A subject's write among them, through the service", ours, among_few, baseline, "s")
    for label, change in _LARGE_CHANGES.items():
        ours, baseline = in_turns(1, *(partial(_time_after, each, change, _Practice.publish) for each in (many, few)))
        against(label, ours, among_few, baseline, "s")


def _time_after(practice: _Practice, change: _Step, publish: _Step) -> list[float]:
    change(practice)
    return [timed(lambda: publish(practice))]


def _document(number: int) -> bytes:
    return f"<registry>{registry.record(random.Random(number), number)}</registry>".encode()


@contextmanager
def _practice(folder: Path, size: int) -> Iterator[_Practice]:
    parties = Parties(folder)
    with parties.new_owner(REGISTRY_POLICY) as owner, parties.publisher():
        parties.subscribe(owner, "house", "doctor")
        owner.add_all({f"{number}.xml": _document(number) for number in range(size)})
        if patients := "".join(f"p{number:06d},house/subject.pub,patient\n" for number in range(1, size)):
            (folder / "patients.csv").write_text("name,key,roles\n" + patients)
            owner.subscribe_csv(folder / "patients.csv", folder / "enrolments")
        parties.publish(owner)
        yield _Practice(parties, owner, size)


@click.command()
@click.option("--runs", type=click.IntRange(1, 15), default=5, show_default=True, help="Each is of three publishes.")
def main(runs: int) -> None:
    with table() as folder:
        run(folder, runs)


if __name__ == "__main__":
    main()
