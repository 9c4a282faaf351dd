"""One query of each kind that a narrow plan serves, and two that none does, asked of the registry by a doctor.

Run alone as `python -m proofpress.scripts.bench.queries MEGABYTES...`. Bytes are before compression, with the
structure cached. xmlsec verifies the whole file and then runs the same query, or one like it in XPath 1.0.
"""

import sys
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...subject import Client
from . import peers, registry, report
from .measuring import alone, median_time, timed
from .parties import DOCUMENT, REGISTRY_POLICY, Parties

KB = 1000
INDEXED = ("postcode", "birthDate")
_SAME_RESULTS = 2  # how many times larger a reply may be on a registry ten times the size


class Row(NamedTuple):
    xpath: str
    most_bytes: int | None  # None is 1.05 times the whole view
    version: str = "1.0"
    for_xmlsec: str = ""


def rows(megabytes: float) -> list[Row]:
    """The values for 100 MB are chosen to have as many results as those for 10 MB."""
    postcode, bound, prefix, start, end = "12345", "> 99990", "1984-03", "1984-03-01", "1984-04-01"
    if megabytes > 10:
        postcode, bound, prefix, start, end = "12343", "< 10001", "1984-10-27", "1984-03-01", "1984-03-03"
    by_prefix = f"//patient[starts-with(birthDate,'{prefix}')]"
    return [
        Row("//patient[insurance/@policy='0000000001']", 16 * KB),
        Row(f"//patient[address/postcode='{postcode}']", 16 * KB),
        Row("//patient[@ward='w07'][@id='p000007']", 16 * KB),
        Row("//patient[@id='p000007'][@ward='w07']", 16 * KB),
        Row("count(//patient)", 16 * KB),
        Row("count(//patient[@ward='w07'])", 16 * KB),
        Row("/registry/patient[position() <= 20]", 64 * KB),
        Row("/registry/patient[last()]", 16 * KB),
        Row("(//patient)[1]", 16 * KB),
        Row("//patient[@id='p000102']", 16 * KB, "3.1"),
        Row(f"//patient[address/postcode {bound}]", 24 * KB),
        Row(by_prefix, 96 * KB),
        Row(f"//patient[birthDate >= '{start}' and birthDate < '{end}']", 96 * KB, "3.1", by_prefix),
        Row("//patient[contains(name,'Ada Rossi')]/@id", None),
        Row("//patient[address/city='Lyon' or address/city='Graz' or insurance/@provider='Aurora']", None),
    ]


def run(folder: Path, megabytes: int, key: bytes, runs: int, at_ten: dict[int, int] | None = None) -> dict[int, int]:
    """Gives the bytes for each row, by its number. `at_ten` is what this gave for 10 MB."""
    parties, source = Parties(folder / f"queries-{megabytes}"), folder / f"queries-{megabytes}.xml"
    source.write_text("".join(registry.generate(megabytes * 1_000_000)))
    sizes, signed = {}, parties.folder / "xmlsec.xml"
    with parties.new_owner(REGISTRY_POLICY) as owner, parties.publisher():
        alone(partial(peers.xmlsec_sign, source, signed, key))
        owner.add(source, DOCUMENT)
        parties.subscribe(owner, "house", "doctor")
        parties.publish(owner)
        owner.add_index(*INDEXED)
        report.figure(f"Index two names, sign and send, {megabytes} MB", timed(lambda: parties.publish(owner)), "s")
        with parties.client("house") as doctor:
            _ask(doctor, Row("count(//*)", None))  # fills the cache
            whole = _ask(doctor, Row("/", None))[0] if megabytes <= 10 else None
            for number, row in enumerate(rows(megabytes)):
                if (most := row.most_bytes or (whole and 1.05 * whole)) is None:
                    continue
                started = time.perf_counter()
                sizes[number], results = _ask(doctor, row)
                ours = time.perf_counter() - started
                name = f"`{row.xpath}`{' in XPath 3.1' * (row.version == '3.1')}, {megabytes} MB, {results} results"
                if at_ten:
                    report.against(name, sizes[number], "10 MB", at_ten[number], "bytes", most=_SAME_RESULTS)
                else:
                    report.figure(name, sizes[number], "bytes", most)
                if row.most_bytes:  # a wide query takes seconds, and is timed once
                    ours = median_time(partial(_ask, doctor), [row] * runs)
                theirs = alone(partial(peers.xmlsec_read, signed, key, row.for_xmlsec or row.xpath)).seconds
                report.against("… its time", ours, "xmlsec", theirs, "s")
    return sizes


def run_sizes(folder: Path, sizes: list[int], key: bytes, runs: int) -> None:
    measured: dict[int, dict[int, int]] = {}
    for megabytes in sorted(sizes):
        measured[megabytes] = run(folder, megabytes, key, runs, measured.get(10))


def _ask(client: Client, row: Row) -> tuple[int, int]:
    answer = client.query(DOCUMENT, row.xpath, xpath_version=row.version)
    return sum(answer.cost.values()), len(answer.result) if isinstance(answer.result, list) else 1


if __name__ == "__main__":
    with report.table() as folder:
        run_sizes(folder, list(map(int, sys.argv[1:] or ["10"])), peers.new_key(), 3)
