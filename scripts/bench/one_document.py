"""Benchmarks on one large document."""

import compileall
import random
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

from ...common.protocol.xupdate import OneLine, build_xupdate
from ...subject import Client
from . import peers, registry
from .load import requests_per_second, signed_requests
from .measuring import COMMAND, alone, free_port, in_turns, median_time, peak_mb, peak_mb_of_all, server, timed
from .parties import DOCUMENT, REGISTRY_POLICY, Parties, proofpress_sign
from .report import against, figure

KB = 1000
_LOOKUPS = 500
_LOAD_REQUESTS = 4000
_DEPENDENCIES = "aiohttp, click, cryptography.hazmat.primitives.serialization, elementpath, lxml.etree, platformdirs"


def signing(
    parties: Parties, name: str, source: Path, policy: bytes, key: bytes, runs: int, *, targets: bool = False
) -> float:
    """Leaves the document signed in the parties' folder, by its owner and by each peer. Gives our time."""
    sign = partial(proofpress_sign, parties, source, policy)
    sign_with_signxml = partial(peers.signxml_sign, source, parties.folder / "signxml.xml", key)
    our_memory = peak_mb_of_all(sign)
    ours, _, signxml, signxml_memory, xmlsec, _ = in_turns(
        runs,
        lambda: alone(sign),
        lambda: alone(sign_with_signxml),
        lambda: alone(partial(peers.xmlsec_sign, source, parties.folder / "xmlsec.xml", key)),
    )
    against(f"Add, sign and store, {name}", ours, "signxml", signxml, "s", most=2.5 if targets else None)
    against("… the same", ours, "xmlsec", xmlsec, "s")
    against("… peak memory of all processes", our_memory, "signxml", signxml_memory, "MB", most=1 if targets else None)
    return ours


def lookups(
    parties: Parties, name: str, client: Client, xpaths: list[str], key: bytes, runs: int, speedup: int | None = None
) -> None:
    client.query(DOCUMENT, xpaths[0])
    shares = (xpaths[start::runs] for start in range(runs))
    ours, theirs, _ = in_turns(
        runs,
        lambda: [median_time(lambda xpath: client.query(DOCUMENT, xpath), next(shares))],
        lambda: alone(partial(peers.xmlsec_read, parties.folder / "xmlsec.xml", key, xpaths[0])),
    )
    against(f"One verified record, {name}", ours, "xmlsec", theirs, "s", most=speedup and 1 / speedup)


def corpus_document(
    folder: Path, name: str, source: Path, denied: str, xpaths: list[str], key: bytes, runs: int
) -> None:
    policy = (
        '<policy_base><policy_spec Id="all" subject="staff" priv="read" path="/"/>'
        f'<policy_spec Id="part" subject="staff" priv="read" sign="-" path="{denied}"/></policy_base>'
    ).encode()
    parties = Parties(folder)
    signing(parties, name, source, policy, key, runs)
    with parties.publisher(), parties.owner() as owner:
        parties.subscribe(owner, "reader", "staff")
        parties.publish(owner)
        with parties.client("reader") as client:
            lookups(parties, name, client, xpaths, key, runs)


class Registry:
    def __init__(self, folder: Path, megabytes: int, key: bytes, runs: int) -> None:
        self._name, self._megabytes, self._key, self._runs = f"{megabytes} MB", megabytes, key, runs
        self._parties, self._source = Parties(folder / f"registry-{megabytes}"), folder / f"registry-{megabytes}.xml"
        chunks = list(registry.generate(megabytes * 1_000_000))
        self._source.write_text("".join(chunks))
        self._patients, self._random = len(chunks) - 2, random.Random(1)

    def run(self) -> float:
        """Gives the time to sign."""
        parties, ten, hundred = self._parties, self._megabytes == 10, self._megabytes == 100
        signed = signing(parties, self._name, self._source, REGISTRY_POLICY, self._key, self._runs, targets=ten)
        with parties.publisher(), parties.owner() as owner:
            for name, role in (
                ("house", "doctor"),
                ("newcomer", "doctor"),
                ("ratched", "nurse"),
                ("bartleby", "clerk"),
                ("p000007", "patient"),
            ):
                parties.subscribe(owner, name, role)
            figure(f"First upload, {self._name}", timed(lambda: parties.publish(owner)), "s")
            with parties.client("house") as doctor:
                lookups(
                    parties,
                    self._name,
                    doctor,
                    self._records(_LOOKUPS),
                    self._key,
                    self._runs,
                    75 if ten else 600 if hundred else None,
                )
                if hundred:
                    self._sizes(doctor)
                if ten:
                    self._whole_view(doctor)
                    self._rate()
                    self._shell()
                    self._writes(doctor)
        if hundred:
            self._restart()
        return signed

    def _records(self, count: int) -> list[str]:
        return [f"//patient[@id='p{self._random.randint(1, self._patients):06d}']" for _ in range(count)]

    def _sizes(self, doctor: Client) -> None:
        def size(client: Client, xpath: str) -> int:
            return sum(client.query(DOCUMENT, xpath).cost.values())

        parties = self._parties
        with (
            parties.client("newcomer") as newcomer,
            parties.client("ratched") as nurse,
            parties.client("p000007") as patient,
        ):
            figure("Reply to a first lookup, 100 MB", size(newcomer, self._records(1)[0]), "bytes", 16 * KB)
            later = [*self._records(_LOOKUPS), *(f"//patient[@id='absent{n}']" for n in range(_LOOKUPS))]
            figure(
                "… to later ones, present or absent, the largest",
                max(size(doctor, each) for each in later),
                "bytes",
                8 * KB,
            )
            figure("… to a patient, for its whole view", size(patient, "/"), "bytes", 16 * KB)
            for label, client, xpath in (
                ("a nurse's `/registry`", nurse, "/registry"),
                ("`//diagnosis[@code='E11']`", doctor, "//diagnosis[@code='E11']"),
            ):
                answer = client.query(DOCUMENT, xpath)
                records = len(answer.result[0] if client is nurse else answer.result)
                figure(f"… to {label}, for each of {records:,} records", sum(answer.cost.values()) / records, "bytes")

    def _whole_view(self, doctor: Client) -> None:
        ours, theirs, _ = in_turns(
            self._runs,
            lambda: [timed(lambda: doctor.query(DOCUMENT, "/"))],
            lambda: alone(partial(peers.signxml_verify, self._parties.folder / "signxml.xml")),
        )
        against("A whole 10 MB view, fetched and verified", ours, "signxml", theirs, "s", most=2)
        size = sum(doctor.query(DOCUMENT, "/").cost.values())
        against("… its reply, uncompressed", size, "the view", self._source.stat().st_size, "bytes", most=1.5)
        # The slow cases. No record of a reply to save is a like, and each of a clerk's has parts that are withheld.
        to_save = timed(lambda: doctor.query(DOCUMENT, "/", save=self._parties.folder / "whole.xml"))
        against("… the same view, and saved", to_save, "signxml", theirs, "s")
        with self._parties.client("bartleby") as clerk:
            against("… a clerk's view", timed(lambda: clerk.query(DOCUMENT, "/")), "signxml", theirs, "s")

    def _rate(self) -> None:
        def rate(port: int) -> list[float]:
            return [
                requests_per_second(
                    port, signed_requests(parties.folder / "house", parties.url, self._records(_LOAD_REQUESTS))
                )
            ]

        parties, port = self._parties, free_port()
        with server([sys.executable, "-m", peers.__name__, str(port)], port):
            ours, baseline = in_turns(self._runs, lambda: rate(parties.port), lambda: rate(port))
        against("Publisher, one process, random lookups", ours, "aiohttp", baseline, "a second", least=0.15)

    def _shell(self) -> None:
        def run(arguments: list[str]) -> float:
            return timed(lambda: subprocess.run(arguments, check=True, capture_output=True))

        # As installing does, and has done for the dependencies.
        for part in ("common", "subject", "scripts"):
            compileall.compile_dir(Path(__file__).parents[2] / part, quiet=1)
        query = [
            *COMMAND,
            "subject",
            "--dir",
            str(self._parties.folder / "house"),
            "query",
            self._parties.url,
            DOCUMENT,
        ]
        pairs = [
            (run([*query, xpath]), run([sys.executable, "-c", f"import {_DEPENDENCIES}"]))
            for xpath in self._records(15)
        ]
        ours, imports = map(median, zip(*pairs, strict=True))
        against("`subject query` from the shell", ours, "its imports", imports, "s", most=1.5)

    def _writes(self, doctor: Client) -> None:
        def add_and_publish(run: int) -> float:
            fresh = Parties(parties.folder.with_name(f"fresh-{run}"))
            with fresh.new_owner(REGISTRY_POLICY) as owner, fresh.publisher():
                return timed(lambda: (owner.add(self._source, DOCUMENT), fresh.publish(owner)))

        def write(xpath: str) -> None:
            doctor.update(service, DOCUMENT, build_xupdate([OneLine("update", f"{xpath}/name", "Changed")]))
            if doctor.query(DOCUMENT, f"string({xpath}/name)").result != "Changed":
                raise RuntimeError("a write was not readable")

        parties = self._parties
        full = median(map(add_and_publish, range(self._runs)))
        with parties.service() as service:
            write(self._records(1)[0])
            ours = median_time(write, self._records(7))
        against(
            "One value changed through the service, and read back", ours, "`add` and `publish`", full, "s", most=0.25
        )
        changes = {
            "… bytes sent for one value": OneLine("update", f"{self._records(1)[0]}/diagnosis/@code", "Z99"),
            "… bytes sent for a record inserted at the front": OneLine(
                "insert-before", "/registry/patient[1]", registry.record(self._random, 0)
            ),
        }
        with parties.owner() as owner:
            for label, change in changes.items():
                owner.update(DOCUMENT, build_xupdate([change]))
                figure(label, parties.publish(owner), "bytes", 8 * KB)

    def _restart(self) -> None:
        with self._parties.client("house") as doctor:
            started = time.perf_counter()
            with self._parties.publisher() as pid:
                doctor.query(DOCUMENT, self._records(1)[0])
                figure("Publisher restarted on 100 MB: first answer", time.perf_counter() - started, "s", 2)
                requests_per_second(
                    self._parties.port,
                    signed_requests(
                        self._parties.folder / "house", self._parties.url, self._records(5 * _LOAD_REQUESTS)
                    ),
                )
                figure(f"… peak memory over {5 * _LOAD_REQUESTS:,} lookups", peak_mb(pid), "MB", 300)
