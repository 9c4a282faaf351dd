"""The memory that it takes to refuse a false reply, for the shapes that cost most.

Run it alone with `python -m proofpress.scripts.bench.refusing`.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import click

from ...common.proof.shapes import SEPARATOR
from ...subject import Subject, VerificationError
from . import report
from .measuring import alone
from .parties import DOCUMENT, REGISTRY_POLICY, Parties

_CONSTANT_MB = 64
_SEED, _WIDE = f'seed="{"A" * 22}"', "\N{GRINNING FACE}"
_SEEDED = f"<g {_SEED}>"
_MODEL = f'<g shape="0" {_SEED}>' + '<a n=""/>' * 11 + "</g>"

# What each goes before, and then its start, the piece that it repeats, and its end.
_SHAPES = {
    "small elements": ("</g></Content>", _SEEDED, '<e n="abcdefghijklmnopqrstuvwxyz"/>', "</g>"),
    "one wide text": ("</g></Content>", f"{_SEEDED}<r>{_WIDE}", "x", "</r></g>"),
    "one wide tag": ("</g></Content>", f'{_SEEDED}<e n="{_WIDE}', "x", '"/></g>'),
    "the longest tags allowed": ("</g></Content>", _SEEDED, f'<a n="{_WIDE}{"x" * 4_000_000}" u="u"/>', "</g>"),
    "likes": ("</g></Content>", _MODEL, f'<like shape="0" {_SEED}>{SEPARATOR * 10}</like>', ""),
    "marks": ("</Marks>", "", "<m/>", ""),
    "elements in the header": ("</Trust>", "", "<a/>", ""),
}


def run(folder: Path, megabytes: int = 64) -> None:
    parties, true, false = Parties(folder / "refusing"), folder / "true.xml", folder / "false.xml"
    with parties.new_owner(REGISTRY_POLICY) as owner, parties.publisher():
        parties.subscribe(owner, "house", "doctor")
        owner.add(b"<registry/>", DOCUMENT)
        parties.publish(owner)
        with parties.client("house") as client:
            client.query(DOCUMENT, "/", save=true)
    at_rest = alone(partial(_verifying, parties.folder / "house", true)).peak_mb
    for shape, (before, start, piece, end) in _SHAPES.items():
        filling = start + piece * (megabytes * 10**6 // len(piece)) + end
        size = false.write_bytes(true.read_bytes().replace(before.encode(), (filling + before).encode())) / 1e6
        peak = alone(partial(_verifying, parties.folder / "house", false)).peak_mb - at_rest
        report.figure(f"Memory to refuse {size:.0f} MB of {shape}", peak, "MB", 3 * size + _CONSTANT_MB)


def _verifying(subject: Path, reply: Path) -> Callable[[], object]:
    def verify() -> object:
        try:
            return Subject(subject).verify(reply)
        except VerificationError as error:
            return error

    return verify


@click.command()
@click.option("--megabytes", default=64, show_default=True)
def main(megabytes: int) -> None:
    with report.table() as folder:
        run(folder, megabytes)


if __name__ == "__main__":
    main()
