"""This Proofpress beside another release, on the work in `workloads.py`.

Run it alone with `python -m proofpress.scripts.bench.release PYTHON`, where that Python has the other one installed.
"""

import json
import random
import subprocess
import sys
from pathlib import Path
from statistics import median

import click

from . import registry, report, workloads
from .parties import REGISTRY_POLICY
from .writes import WRITING_POLICY

MANY = 20_000
_LOOKUP_TURNS = 9
_THEIRS = "the other release"


def run(folder: Path, other_python: Path, count: int = MANY) -> None:
    def both(workload: str, policy: bytes) -> list[dict[str, float]]:
        (home / "policy.xml").write_bytes(policy)
        commands = (
            [python, "-P", workloads.__file__, workload, str(home / f"{workload}-{number}")]
            for number, python in enumerate((sys.executable, str(other_python)))
        )
        return [json.loads(subprocess.run(each, check=True, stdout=subprocess.PIPE).stdout) for each in commands]

    home = folder / "release"
    (home / "small").mkdir(parents=True)
    for number in range(count):
        record = registry.record(random.Random(number), number)
        (home / "small" / f"{number}.xml").write_text(f"<registry>{record}</registry>")
    ours, theirs = both("documents", REGISTRY_POLICY)
    for key, what, most in (
        ("commands", f"`add FOLDER` and `publish`, {count:,} small documents", 0.5),
        ("calls", "… for each, with one call of `Owner.add` for each", None),
        *((xpath, f"… a glob over them, `{xpath}`, CPU of both sides", 0.25) for xpath in workloads.GLOBS),
    ):
        report.against(what, ours[key], _THEIRS, theirs[key], "s", most=most)

    (home / "registry.xml").write_text("".join(registry.generate(10**7)))
    ours, theirs = both("clerks", WRITING_POLICY)
    report.against("Eight clerks write at once, 10 MB", ours["rate"], _THEIRS, theirs["rate"], "a minute", least=20)

    turns = [both("lookups", REGISTRY_POLICY) for _ in range(_LOOKUP_TURNS)]
    for key, what, unit in (("seconds", "One verified record, 10 MB", "s"), ("bytes", "… its reply", "bytes")):
        our_figure, their_figure = (median(each[key] for each in side) for side in zip(*turns, strict=True))
        report.against(what, our_figure, _THEIRS, their_figure, unit, most=1)


@click.command()
@click.argument("python", type=click.Path(exists=True, path_type=Path))
@click.option("--documents", default=MANY, show_default=True)
def main(python: Path, documents: int) -> None:
    with report.table() as folder:
        run(folder, python, documents)


if __name__ == "__main__":
    main()
