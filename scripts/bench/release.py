"""This Proofpress beside another release, on the work in `workloads.py`.

Run it alone with `python -m proofpress.scripts.bench.release PYTHON`, where that Python has the other one installed.
"""

import json
import random
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from subprocess import PIPE

import click

from . import registry, report, workloads
from .measuring import in_turns
from .parties import REGISTRY_POLICY
from .writes import WRITING_POLICY

MANY = 20_000
_LOOKUP_TURNS = 250
_THEIRS = "the other release"


def run(folder: Path, other_python: Path, count: int = MANY) -> None:
    def commands(workload: str, policy: bytes) -> list[list[str]]:
        (home / "policy.xml").write_bytes(policy)
        return [
            [python, "-P", workloads.__file__, workload, str(home / f"{workload}-{number}")]
            for number, python in enumerate((sys.executable, str(other_python)))
        ]

    home = folder / "release"
    (home / "small").mkdir(parents=True)
    (home / "registry.xml").write_text("".join(registry.generate(10**7)))
    _compare_lookups(commands("lookups", REGISTRY_POLICY))

    ours, theirs = map(_figures, commands("clerks", WRITING_POLICY))
    report.against("Eight clerks write at once, 10 MB", ours["rate"], _THEIRS, theirs["rate"], "a minute", least=20)

    for number in range(count):
        record = registry.record(random.Random(number), number)
        (home / "small" / f"{number}.xml").write_text(f"<registry>{record}</registry>")
    ours, theirs = map(_figures, commands("documents", REGISTRY_POLICY))
    for key, what, most in (
        ("commands", f"`add FOLDER` and `publish`, {count:,} small documents", 0.5),
        ("calls", "… for each, with one call of `Owner.add` for each", None),
        *((xpath, f"… a glob over them, `{xpath}`, CPU of both sides", 0.25) for xpath in workloads.GLOBS),
    ):
        report.against(what, ours[key], _THEIRS, theirs[key], "s", most=most)


def _figures(command: list[str]) -> dict[str, float]:
    return dict(json.loads(subprocess.run(command, check=True, stdout=PIPE).stdout))


def _compare_lookups(commands: list[list[str]]) -> None:
    """The two differ by less than a machine's speed does from one second to the next, so they take short turns."""

    def turn(process: "subprocess.Popen[bytes]") -> list[float]:
        assert process.stdin
        assert process.stdout
        process.stdin.write(b"\n")
        return [float(process.stdout.readline())]

    with ExitStack() as running:
        both = [running.enter_context(subprocess.Popen(each, 0, stdin=PIPE, stdout=PIPE)) for each in commands]
        our_time, their_time = in_turns(_LOOKUP_TURNS, *(partial(turn, process) for process in both))
        ours, theirs = (json.loads(process.communicate()[0]) for process in both)
    report.against("One verified record, 10 MB", our_time, _THEIRS, their_time, "s", most=1)
    report.against("… its reply", ours["bytes"], _THEIRS, theirs["bytes"], "bytes", most=1)


@click.command()
@click.argument("python", type=click.Path(exists=True, path_type=Path))
@click.option("--documents", default=MANY, show_default=True)
def main(python: Path, documents: int) -> None:
    with report.table() as folder:
        run(folder, python, documents)


if __name__ == "__main__":
    main()
