"""Writes through a warm service: what one takes as the document grows, and the rate of eight clerks at once.

Run it alone with `python -m proofpress.scripts.bench.writes`.
"""

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import click

from ...common.protocol.xupdate import OneLine, build_xupdate
from . import registry, report
from .measuring import median_time, timed
from .parties import DOCUMENT, REGISTRY_POLICY, Parties

WRITING_POLICY = REGISTRY_POLICY.replace(
    b"</policy_base>",
    b"""<policy_spec Id="clerks-write" subject="clerk"   priv="write" path="/registry"/>
        <policy_spec Id="own-write"    subject="patient" priv="write" path="//patient[@id=$USER]"/>
    </policy_base>""",
)
_PATIENT, _OWN_RECORD = "p000007", "//patient[@id=$USER]"
_CLERKS = [f"clerk{number}" for number in range(8)]
_WRITES = 15
_FIRST, _WHOLE = "The first write, which reads the whole document", "A write that needs the whole document"


class _Clinic:
    def __init__(self, parties: Parties, service: str, records: int) -> None:
        self._parties, self._service = parties, service
        self._unused = iter(random.Random(1).sample(range(10, records), min(records - 10, 1000)))

    def some_record(self) -> str:
        return f"//patient[@id='p{next(self._unused):06d}']"

    def median(self, writer: str, change: Callable[[int], OneLine], writes: int = _WRITES) -> float:
        """From sending a write to its receipt, which comes once the publisher has the new version."""
        with self._parties.client(writer) as client:

            def write(number: int) -> None:
                result = client.update(self._service, DOCUMENT, build_xupdate([change(number)]))
                if result.changed != 1 or result.publishers_behind:
                    raise RuntimeError(f"a write did not go through: {result}")

            return median_time(write, range(writes))

    def new_name(self, number: int) -> OneLine:
        return OneLine("update", f"{self.some_record()}/name", f"Changed {number}")

    def rate_of_clerks(self, change: Callable[[int], OneLine], writes: int) -> float:
        with ThreadPoolExecutor(len(_CLERKS)) as pool:
            seconds = timed(lambda: list(pool.map(lambda clerk: self.median(clerk, change, writes), _CLERKS)))
        return writes * len(_CLERKS) / seconds


@contextmanager
def _clinic(folder: Path, megabytes: int) -> Iterator[_Clinic]:
    parties, chunks = Parties(folder / f"writes-{megabytes}"), list(registry.generate(megabytes * 10**6))
    with parties.new_owner(WRITING_POLICY) as owner, parties.publisher():
        owner.add("".join(chunks).encode(), DOCUMENT)
        for name, role in {"house": "doctor", _PATIENT: "patient", **dict.fromkeys(_CLERKS, "clerk")}.items():
            parties.subscribe(owner, name, role)
        parties.publish(owner)
        with parties.service() as service:
            time.sleep(2)  # for the process that applies writes to start
            yield _Clinic(parties, service, len(chunks) - 2)


def _times(clinic: _Clinic) -> dict[str, float]:
    def new_record(number: int) -> OneLine:
        return OneLine("insert-after", clinic.some_record(), registry.record(random.Random(number), 900_000 + number))

    def own_name(number: int) -> OneLine:
        return OneLine("update", f"{_OWN_RECORD}/name", f"Changed {number}")

    def registration(number: int) -> OneLine:
        return OneLine("insert-after", clinic.some_record(), f'<patient id="new{number}"><name>New</name></patient>')

    return {
        _FIRST: clinic.median("house", clinic.new_name, 1),
        "A doctor changes one value": clinic.median("house", clinic.new_name),
        "A clerk changes one value": clinic.median(_CLERKS[0], clinic.new_name),
        "A patient changes one value": clinic.median(_PATIENT, own_name),
        "A doctor inserts a record": clinic.median("house", new_record),
        "A doctor removes a record": clinic.median("house", lambda _: OneLine("remove", clinic.some_record())),
        "A clerk inserts a record": clinic.median(_CLERKS[0], registration),
        "A clerk removes it": clinic.median(_CLERKS[0], lambda n: OneLine("remove", f"//patient[@id='new{n}']")),
        "A patient inserts an element": clinic.median(_PATIENT, lambda n: OneLine("append", _OWN_RECORD, f"<e{n}/>")),
        "A patient removes it": clinic.median(_PATIENT, lambda n: OneLine("remove", f"{_OWN_RECORD}/e{n}")),
    }


def _by_position(number: int) -> OneLine:
    return OneLine("update", f"/registry/patient[{number + 1}]/name", "Changed")


def run(folder: Path, megabytes: int = 100, clerks_megabytes: int = 10) -> None:
    times, rates = {}, (0.0, 0.0)
    for size in sorted({1, megabytes, clerks_megabytes}):
        with _clinic(folder, size) as clinic:
            times[size] = _times(clinic)
            if size == clerks_megabytes:
                rates = clinic.rate_of_clerks(clinic.new_name, _WRITES), clinic.rate_of_clerks(_by_position, 1)
            times[size][_WHOLE] = clinic.median("house", _by_position, 1)
    for what, seconds in times[megabytes].items():
        most = None if what in (_FIRST, _WHOLE) else 2
        report.against(f"{what}, {megabytes} MB", seconds, "1 MB", times[1][what], "s", most=most)
    by_key, by_position = (60 * rate for rate in rates)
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
