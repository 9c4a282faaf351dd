"""Prints figures as the rows of a Markdown table, as they come."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def table() -> Iterator[Path]:
    """Starts one, and gives a folder for the work that fills it."""
    print("| what | Proofpress | against | ratio | target | |\n| --- | --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory(prefix="proofpress-bench-") as folder:
        yield Path(folder)


def show(value: float, unit: str) -> str:
    if unit == "s" and value < 0.1:
        return f"{value * 1000:.1f} ms"
    return f"{value:.2f} s" if unit == "s" else f"{value:,.0f} {unit}"


def figure(what: str, value: float, unit: str, most: float | None = None) -> None:
    target = "" if most is None else f"at most {show(most, unit)}"
    _row(what, show(value, unit), "", "", target, most is None or value <= most)


def against(
    what: str,
    ours: float,
    peer: str,
    theirs: float,
    unit: str,
    *,
    most: float | None = None,
    least: float | None = None,
) -> None:
    ratio = ours / theirs
    target = f"at most {_ratio(most)}" if most else f"at least {_ratio(least)}" if least else ""
    _row(
        what,
        show(ours, unit),
        f"{peer}: {show(theirs, unit)}",
        _ratio(ratio),
        target,
        (least or 0) <= ratio <= (most or ratio),
    )


def _ratio(ratio: float) -> str:
    return f"1/{1 / ratio:,.0f}" if ratio < 0.1 else f"{ratio:.2f}"


def _row(what: str, ours: str, theirs: str, ratio: str, target: str, holds: bool) -> None:
    verdict = "" if not target else "holds" if holds else "MISSES"
    print(f"| {what} | {ours} | {theirs} | {ratio} | {target} | {verdict} |", flush=True)
