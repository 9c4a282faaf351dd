"""Anonymous lookups: one process's rate, and what a flood of them does to a subscriber.

Run it alone with `python -m proofpress.scripts.bench.anonymous`.
"""

import multiprocessing
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.synchronize import Event
from pathlib import Path

import click

from ...common.protocol import messages
from ...common.xpath.query import compile_query
from ...subject import Client
from ...subject.anonymous import AnonymousFolder
from ...subject.subject import read_owner_keys
from . import peers, registry, report
from .load import requests_per_second, signed_requests
from .measuring import free_port, in_turns, median_time, server
from .parties import DOCUMENT, Parties

_POLICY = b"""<policy_base>
  <policy_spec Id="open"     to="everyone"  priv="read" path="/"/>
  <policy_spec Id="findings" to="anonymous" priv="read" path="//diagnosis | //note" sign="-" target="cut.xml"/>
</policy_base>"""
_REDACTED = "cut.xml"
_REQUESTS = 4000
_FLOODING_CONNECTIONS = 200


def run(folder: Path, runs: int, megabytes: int = 10) -> None:
    parties, chunks, chance = (
        Parties(folder / "anonymous"),
        list(registry.generate(megabytes * 10**6)),
        random.Random(1),
    )
    owner_key, records = parties.folder / "owner" / "owner.pub", len(chunks) - 2

    def lookups(count: int) -> list[str]:
        return [f"//patient[@id='p{chance.randint(1, records):06d}']" for _ in range(count)]

    with parties.new_owner(_POLICY) as owner, parties.publisher():
        for document in (DOCUMENT, _REDACTED):
            owner.add("".join(chunks).encode(), document)
        parties.subscribe(owner, "house", "doctor")
        parties.publish(owner)
        with Client.anonymous(owner_key, parties.url, folder=parties.folder / "anonymous") as anonymous:
            anonymous.query_all("*", lookups(1)[0])
        cache = AnonymousFolder(read_owner_keys(owner_key), parties.folder / "anonymous").cache

        def gets(document: str, xpaths: list[str]) -> list[bytes]:
            return _gets(document, xpaths, tuple(cache.read(document)))

        port = free_port()
        with server([sys.executable, "-m", peers.__name__, str(port)], port):
            ours, redacted, baseline = in_turns(
                runs,
                lambda: [requests_per_second(parties.port, gets(DOCUMENT, lookups(_REQUESTS)))],
                lambda: [requests_per_second(parties.port, gets(_REDACTED, lookups(_REQUESTS)))],
                lambda: [
                    requests_per_second(
                        port, signed_requests(parties.folder / "house", parties.url, lookups(_REQUESTS))
                    )
                ],
            )
        report.against("Publisher, one process, anonymous lookups", ours, "aiohttp", baseline, "a second", least=0.3)
        report.against("… of records with parts withheld", redacted, "aiohttp", baseline, "a second")

        with parties.client("house") as doctor:

            def subscribers_lookup() -> float:
                return median_time(lambda xpath: doctor.query(DOCUMENT, xpath), lookups(100))

            quiet = subscribers_lookup()
            for what, xpaths, connections in (
                ("lookups", lookups(_REQUESTS), _FLOODING_CONNECTIONS),
                ("whole views", ["/"] * 8, 8),
            ):
                with _flood(parties.port, gets(_REDACTED, xpaths), connections):
                    label = f"A subscriber's lookup, while {connections} anonymous readers ask for {what}"
                    report.against(label, subscribers_lookup(), "undisturbed", quiet, "s")


def _gets(document: str, xpaths: list[str], have: tuple[str, ...]) -> list[bytes]:
    asked = (messages.ReadRequest(messages.ANONYMOUS_SUBJECT, document, compile_query(x).anchors, have) for x in xpaths)
    routes = (f"{messages.PUBLIC}?request={messages.into_url(each.encode())}" for each in asked)
    return [f"GET {route} HTTP/1.1\r\nHost: bench\r\n\r\n".encode() for route in routes]


@contextmanager
def _flood(port: int, requests: list[bytes], connections: int) -> Iterator[None]:
    """Keeps that many connections busy, from another process."""
    spawning = multiprocessing.get_context("spawn")
    begun = spawning.Event()
    sender = spawning.Process(target=_send_for_ever, args=(port, requests, connections, begun), daemon=True)
    sender.start()
    try:
        if not begun.wait(120):
            raise RuntimeError("the flood did not begin")
        yield
        if not sender.is_alive():
            raise RuntimeError("the flood ended early")
    finally:
        sender.kill()
        sender.join()


def _send_for_ever(port: int, requests: list[bytes], connections: int, begun: Event) -> None:
    requests_per_second(port, requests[:1], 1, spin=False)
    begun.set()
    requests_per_second(port, requests * 100, connections, spin=False)


@click.command()
@click.option("--runs", default=5, show_default=True, help="Runs of each rate.")
@click.option("--megabytes", default=10, show_default=True, help="The registry's size.")
def main(runs: int, megabytes: int) -> None:
    with report.table() as folder:
        run(folder, runs, megabytes)


if __name__ == "__main__":
    main()
