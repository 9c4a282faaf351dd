"""Writes through a warm service: what one takes as the document grows, and the rate of eight clerks at once.

Run it alone with `python -m proofpress.scripts.bench.writes`.
"""

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

import click

from ...common.protocol.xupdate import OneLine, build_xupdate
from ...subject import Client
from . import registry, report
from .measuring import in_turns, timed
from .parties import DOCUMENT, REGISTRY_POLICY, Parties

WRITING_POLICY = REGISTRY_POLICY.replace(
    b"</policy_base>",
    b"""<policy_spec Id="clerks-write" subject="clerk"   priv="write" path="/registry"/>
        <policy_spec Id="own-write"    subject="patient" priv="write" path="//patient[@id=$USER]"/>
    </policy_base>""",
)
_PATIENT, _OWN_RECORD = "p000007", "//patient[@id=$USER]"
_CLERKS = [f"clerk{number}" for number in range(8)]
_WRITES = 25


class _Clinic:
    def __init__(self, clients: dict[str, Client], service: str, records: int) -> None:
        self._clients, self._service = clients, service
        self._unused = iter(random.Random(1).sample(range(10, records), min(records - 10, 1000)))

    def some_record(self) -> str:
        return f"//patient[@id='p{next(self._unused):06d}']"

    def write(self, writer: str, change: "_Change", number: int) -> float:
        """The time from sending it to its receipt, which comes once the publisher has the new version."""
        started = time.perf_counter()
        result = self._clients[writer].update(self._service, DOCUMENT, build_xupdate([change(self, number)]))
        if result.changed != 1 or result.publishers_behind:
            raise RuntimeError(f"a write did not go through: {result}")
        return time.perf_counter() - started

    def rate_of_clerks(self, change: "_Change", writes: int) -> float:
        def work(clerk: str) -> list[float]:
            return [self.write(clerk, change, number) for number in range(writes)]

        with ThreadPoolExecutor(len(_CLERKS)) as pool:
            return 60 * writes * len(_CLERKS) / timed(lambda: list(pool.map(work, _CLERKS)))


_Change = Callable[[_Clinic, int], OneLine]


def _new_name(clinic: _Clinic, number: int) -> OneLine:
    return OneLine("update", f"{clinic.some_record()}/name", f"Changed {number}")


def _new_record(clinic: _Clinic, number: int) -> OneLine:
    return OneLine("insert-after", clinic.some_record(), registry.record(random.Random(number), 900_000 + number))


def _registration(clinic: _Clinic, number: int) -> OneLine:
    return OneLine("insert-after", clinic.some_record(), f'<patient id="new{number}"><name>New</name></patient>')


def _by_position(_: _Clinic, number: int) -> OneLine:
    return OneLine("update", f"/registry/patient[{number + 1}]/name", "Changed")


_QUICK: dict[str, tuple[str, _Change]] = {
    "A doctor changes one value": ("house", _new_name),
    "A clerk changes one value": (_CLERKS[0], _new_name),
    "A patient changes one value": (_PATIENT, lambda _, n: OneLine("update", f"{_OWN_RECORD}/name", f"Changed {n}")),
    "A doctor inserts a record": ("house", _new_record),
    "A doctor removes it": ("house", lambda _, n: OneLine("remove", f"//patient[@id='p{900_000 + n}']")),
    "A doctor removes an old record": ("house", lambda clinic, _: OneLine("remove", clinic.some_record())),
    "A clerk inserts a record": (_CLERKS[0], _registration),
    "A clerk removes it": (_CLERKS[0], lambda _, n: OneLine("remove", f"//patient[@id='new{n}']")),
    "A patient inserts an element": (_PATIENT, lambda _, n: OneLine("append", _OWN_RECORD, f"<e{n}/>")),
    "A patient removes it": (_PATIENT, lambda _, n: OneLine("remove", f"{_OWN_RECORD}/e{n}")),
}


@contextmanager
def _clinic(folder: Path, megabytes: int) -> Iterator[_Clinic]:
    parties, chunks = Parties(folder), list(registry.generate(megabytes * 10**6))
    roles = {"house": "doctor", _PATIENT: "patient", **dict.fromkeys(_CLERKS, "clerk")}
    with parties.new_owner(WRITING_POLICY) as owner, parties.publisher():
        owner.add("".join(chunks).encode(), DOCUMENT)
        for name, role in roles.items():
            parties.subscribe(owner, name, role)
        parties.publish(owner)
        with parties.service() as service, ExitStack() as closing:
            time.sleep(2)  # for the process that applies writes to start
            clients = {name: closing.enter_context(parties.client(name)) for name in roles}
            yield _Clinic(clients, service, len(chunks) - 2)


def run(folder: Path, megabytes: int = 100, clerks_megabytes: int = 10) -> None:
    def compare(what: str, writer: str, change: _Change, writes: int, most: int | None = None) -> None:
        numbers = count()

        def on_both() -> list[float]:
            number = next(numbers)
            return [clinic.write(writer, change, number) for clinic in (large, small)]

        on_large, on_small = in_turns(writes, on_both)
        report.against(f"{what}, {megabytes} MB", on_large, "1 MB", on_small, "s", most=most)

    with _clinic(folder / "writes-large", megabytes) as large, _clinic(folder / "writes-small", 1) as small:
        compare("The first write, which reads the whole document", "house", _new_name, 1)
        for what, (writer, change) in _QUICK.items():
            compare(what, writer, change, _WRITES, most=2)
        compare("A write that needs the whole document", "house", _by_position, 1)
    with _clinic(folder / "writes-clerks", clerks_megabytes) as clinic:
        clinic.write("house", _new_name, 0)
        by_key, by_position = clinic.rate_of_clerks(_new_name, _WRITES), clinic.rate_of_clerks(_by_position, 1)
    label = f"Eight clerks write at once, {clerks_megabytes} MB"
    report.against(label, by_key, "on the whole document", by_position, "a minute")


@click.command()
@click.option("--megabytes", default=100, show_default=True, help="The size that is compared with 1 MB.")
@click.option("--clerks-megabytes", default=10, show_default=True, help="The size on which eight clerks write.")
def main(megabytes: int, clerks_megabytes: int) -> None:
    with report.table() as folder:
        run(folder, megabytes, clerks_megabytes)


if __name__ == "__main__":
    main()
