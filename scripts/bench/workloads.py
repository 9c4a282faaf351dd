"""Work that any release can do, so that two can be compared. It prints its figures as JSON.

Another release's Python runs this file by its path. So it uses only what the first release has.

    python workloads.py documents|clerks|lookups FOLDER
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count, islice
from pathlib import Path

from proofpress.owner import Owner
from proofpress.scripts.bench.measuring import COMMAND, free_port, median_time, server, timed
from proofpress.subject import Client, Subject

GLOBS = ("string(//name)", "//patient[@ward='w07']/name")

_CLERKS, _CLERKS_SECONDS = [f"clerk{number}" for number in range(8)], 20
_LOOKUPS_PER_TURN = 10
_UPDATE = """<xupdate:modifications version="1.0" xmlns:xupdate="http://www.xmldb.org/xupdate">
<xupdate:update select="//patient[@id='p{:06d}']/name">Changed</xupdate:update></xupdate:modifications>"""


def documents(folder: Path) -> dict[str, float]:
    """Seconds to add and sign the files in `small`, and of CPU for globs over them."""
    home, files = folder / "owner", sorted((folder.parent / "small").iterdir())
    _new_owner(folder, {"house": "doctor"}).close()
    started = time.perf_counter()
    for arguments in (["add", str(folder.parent / "small")], ["publish"]):
        subprocess.run([*COMMAND, "owner", "--dir", str(home), *arguments], check=True, capture_output=True)
    figures = {"commands": time.perf_counter() - started}

    with _new_owner(folder / "by-calls", {}) as owner:
        started = time.perf_counter()
        for file in files[:: max(len(files) // 2000, 1)]:
            owner.add(file)
        figures["calls"] = (time.perf_counter() - started + timed(owner.publish)) / len(owner.documents())

    with _publisher(folder) as (url, process), Owner.open(home) as owner:
        owner.publish(url)
        with Client.open(folder / "house", url) as client:
            for xpath in GLOBS:
                before = cpu_seconds(process)
                if len(client.query_all("*", xpath)) != len(files):
                    raise RuntimeError("the glob left out a document")
                figures[xpath] = cpu_seconds(process) - before
    return figures


def clerks(folder: Path) -> dict[str, float]:
    """Writes a minute, when eight clerks write to `registry.xml` at once."""

    def keep_writing(number: int, seconds: float) -> int:
        written, end = 0, time.perf_counter() + seconds
        with Client.open(folder / _CLERKS[number], url) as client:
            while not written or time.perf_counter() < end:
                written += 1
                update = _UPDATE.format(written * len(_CLERKS) + number if seconds else 1).encode()
                if client.update(service, "registry.xml", update).changed != 1:
                    raise RuntimeError("a write did not go through")
        return written

    with (
        _publisher_of_registry(folder, dict.fromkeys(_CLERKS, "clerk")) as url,
        _server("owner", "--dir", str(folder / "owner"), "serve") as (service, _),
        ThreadPoolExecutor(len(_CLERKS)) as pool,
    ):
        keep_writing(0, 0)  # warms the service
        started = time.perf_counter()
        written = sum(pool.map(partial(keep_writing, seconds=_CLERKS_SECONDS), range(len(_CLERKS))))
        return {"rate": 60 * written / (time.perf_counter() - started)}


def lookups(folder: Path) -> dict[str, float]:
    """A doctor's, in `registry.xml`: a few for each line of input, of which it prints the median seconds."""
    sizes, numbers = [], count(1, 7)

    def look_up(number: int) -> None:
        sizes.append(sum(client.query("registry.xml", f"//patient[@id='p{number:06d}']").cost.values()))

    with _publisher_of_registry(folder, {"house": "doctor"}) as url, Client.open(folder / "house", url) as client:
        for _ in sys.stdin:
            print(median_time(look_up, islice(numbers, _LOOKUPS_PER_TURN)), flush=True)
    return {"bytes": sum(sizes) / len(sizes)}


@contextmanager
def _publisher_of_registry(folder: Path, roles: dict[str, str]) -> Iterator[str]:
    with ExitStack() as serving:
        with _new_owner(folder, roles) as owner:
            url, _ = serving.enter_context(_publisher(folder))
            owner.add(folder.parent / "registry.xml")
            owner.publish(url)
        yield url


def _new_owner(folder: Path, roles: dict[str, str]) -> Owner:
    owner = Owner.create(folder / "owner")
    owner.set_policy(Path(sys.argv[2]).parent / "policy.xml")
    for name, role in roles.items():
        subject = Subject.create(folder / name, folder / "owner" / "owner.pub")
        subject.enrol(owner.subscribe(name, folder / name / "subject.pub", roles=[role]))
    return owner


@contextmanager
def _publisher(folder: Path) -> Iterator[tuple[str, int]]:
    key = str(folder / "owner" / "owner.pub")
    with _server("publisher", "--dir", str(folder / "publisher"), "serve", "--owner-key", key, "--quiet") as started:
        yield started


@contextmanager
def _server(*arguments: str) -> Iterator[tuple[str, int]]:
    """Gives its URL and its process id."""
    port = free_port()
    with server([*COMMAND, *arguments, "--port", str(port)], port) as process:
        yield f"http://127.0.0.1:{port}", process


def cpu_seconds(process: int) -> float:
    """The seconds that this process and that one have used."""
    user, system = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[11:13]
    return time.process_time() + (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


if __name__ == "__main__":
    workload = {"documents": documents, "clerks": clerks, "lookups": lookups}[sys.argv[1]]
    print(json.dumps(workload(Path(sys.argv[2]))))
