"""Benchmarks of a site: `python -m proofpress.scripts.bench.static_sites [MEGABYTES] [--patients N]`."""

import random
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import click

from ...common import limits
from ...common.protocol.xupdate import OneLine, build_xupdate
from ...owner import Owner
from ...subject import Client
from . import registry, report
from .measuring import free_port, in_turns, server, timed
from .parties import DOCUMENT, REGISTRY_POLICY, Parties
from .report import against, figure

PATIENTS = 10_000
_LOOKUPS = 50
# Serves a folder, and adds a line to a log for each request.
_HOST = """
import functools, http.server as s, sys
class Handler(s.SimpleHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
sys.stderr = open(sys.argv[3], "a", buffering=1)
handler = functools.partial(Handler, directory=sys.argv[2])
s.ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), handler).serve_forever()
"""


def run(folder: Path, megabytes: int, runs: int, patients: int = PATIENTS) -> None:
    """The rows on enrolled patients are left out above 10 MB."""
    bench = _SiteBench(folder / f"sites-{megabytes}", megabytes)
    large, size = megabytes > 10, f"{megabytes} MB"
    to_publisher, to_site = in_turns(1 if large else runs, bench.first_to_publisher, bench.first_to_site)
    against(f"First `publish --site`, {size}", to_site, "to a publisher", to_publisher, "s", most=None if large else 2)
    figure("… the site's files", sum(path.stat().st_size for path in bench.www.glob("blobs/*/*")), "bytes")
    with bench.hosted() as doctor:
        bench.lookups(doctor, *((6, 128 * limits.KB) if large else (4, 64 * limits.KB)))
    seconds, written = bench.writes(runs)
    figure("… bytes written for one value, the most", written, "bytes", None if large else 512 * limits.KB)
    if large or not patients:
        return
    patients = min(patients, bench.records)
    (with_patients,) = bench.first_to_site(patients)
    figure(f"… added by each of {patients:,} enrolled patients", (with_patients - to_site) / patients, "s", 0.005)
    against("… one value changed and published", bench.writes(runs)[0], "with no patients", seconds, "s", most=2)
    seconds, written = bench.revocation()
    figure("… one of them revoked, and the rest given a new key", seconds, "s")
    figure("… bytes written for that", written, "bytes")


class _SiteBench:
    def __init__(self, folder: Path, megabytes: int) -> None:
        self._parties, self.www, self._log = Parties(folder), folder / "www", folder / "requests.log"
        self._source = "".join(registry.generate(megabytes * 1_000_000)).encode()
        self.records, self._random = self._source.count(b"<patient "), random.Random(1)

    def first_to_publisher(self) -> list[float]:
        with self._new_owner(0) as owner, self._parties.publisher():
            return [timed(lambda: self._parties.publish(owner))]

    def first_to_site(self, patients: int = 0) -> list[float]:
        with self._new_owner(patients) as owner:
            return [timed(lambda: self._publish(owner))]

    @contextmanager
    def hosted(self) -> Iterator[Client]:
        port = free_port()
        with (
            server([sys.executable, "-c", _HOST, str(port), str(self.www), str(self._log)], port),
            Client.open(self._parties.folder / "the-doctor", f"http://127.0.0.1:{port}") as doctor,
        ):
            yield doctor

    def lookups(self, doctor: Client, most_requests: int, most_bytes: int) -> None:
        def look_up(number: int) -> tuple[float, int, int]:
            before, costs = self._log.read_bytes().count(b"\n"), []
            seconds = timed(lambda: costs.append(doctor.query(DOCUMENT, f"//patient[@id='p{number:06d}']").cost))
            return seconds, self._log.read_bytes().count(b"\n") - before, sum(costs[0].values())

        _, requests, size = look_up(1)
        figure("… a first lookup", requests, "requests")
        figure("… its files", size, "bytes")
        # An inner blob of the content leads to more records than this, and those of the value tree are met on the way.
        for number in range(1, self.records, 250):
            look_up(number)
        seconds, requests_each, sizes = zip(*(look_up(self._patient()) for _ in range(_LOOKUPS)), strict=True)
        figure("… a lookup with the inner blobs cached", median(seconds), "s")
        figure("… its requests, the most", max(requests_each), "requests", most_requests)
        figure("… its files, the most", max(sizes), "bytes", most_bytes)
        figure("… the whole view", timed(lambda: doctor.query(DOCUMENT, "/")), "s")

    def writes(self, runs: int) -> tuple[float, int]:
        """The median time, and the most bytes. Each is to a patient who is in all three roles' views."""

        def write(turn: int) -> None:
            value = ("name", "diagnosis/@code", "address/city")[turn % 3]
            xpath = f"(//patient[@ward='w07'])[{turn + 1}]/{value}"
            owner.update(DOCUMENT, build_xupdate([OneLine("update", xpath, f"Changed {turn}")]))
            written.append(self._publish(owner))

        written: list[int] = []
        with self._parties.owner() as owner:
            write(0)
            return median(timed(lambda: write(turn)) for turn in range(1, runs + 2)), max(written)  # noqa: B023

    def revocation(self) -> tuple[float, int]:
        with self._parties.owner() as owner:
            owner.revoke("p000001")
            started, written = time.perf_counter(), self._publish(owner)
            return time.perf_counter() - started, written

    def _patient(self) -> int:
        return self._random.randint(1, self.records)

    def _new_owner(self, patients: int) -> Owner:
        owner = self._parties.new_owner(REGISTRY_POLICY)
        owner.add(self._source, DOCUMENT)
        for role in ("doctor", "clerk", "nurse"):
            self._parties.subscribe(owner, f"the-{role}", role)
        for number in range(1, patients + 1):
            owner.subscribe(f"p{number:06d}", self._parties.folder / "the-nurse" / "subject.pub", roles=["patient"])
        return owner

    def _publish(self, owner: Owner) -> int:
        (delivery,) = owner.publish(sites=[self.www]).deliveries
        if delivery.error:
            raise delivery.error
        return delivery.bytes_sent


@click.command()
@click.argument("megabytes", default=10)
@click.option("--runs", default=3, show_default=True)
@click.option("--patients", default=PATIENTS, show_default=True)
def main(megabytes: int, runs: int, patients: int) -> None:
    with report.table() as folder:
        run(folder, megabytes, runs, patients)


if __name__ == "__main__":
    main()
