"""The two streams. Results go to standard output, exactly; all else goes to standard error, made printable."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, is_dataclass
from datetime import UTC, datetime
from typing import TextIO

import click

from ...common.errors import InputError
from ...common.protocol.names import printable
from ...common.xpath.results import to_json

Progress = Callable[[str, int, int], None]

_QUIET_SECONDS = 1  # work that is over by then shows no progress
_prompting = threading.Lock()


def say(message: str) -> None:
    """One line on standard error. A line break in it is escaped, so a peer's words cannot pose as ours."""
    if sys.stderr:
        with suppress(OSError):
            sys.stderr.write(printable(message) + "\n")
            sys.stderr.flush()


def warn(message: object) -> None:
    say(f"warning: {message}")


def print_result(result: str | bytes, end: str = "\n") -> None:
    """UTF-8 to a pipe or a file, whatever the locale. To a terminal, nothing that it would act on."""
    if not sys.stdout:
        raise InputError("standard output is closed")
    data = (result if isinstance(result, bytes) else result.encode(errors="surrogateescape")) + end.encode()
    if sys.stdout.isatty():
        lines = data.decode(errors="backslashreplace").replace("\r\n", "\n").split("\n")
        text = "\n".join("\t".join(map(printable, line.split("\t"))) for line in lines)
        data = text.encode(sys.stdout.encoding, "backslashreplace")
    try:
        rest = memoryview(data)
        while rest:  # an unbuffered stream may take only a part
            rest = rest[sys.stdout.buffer.write(rest) :]
        sys.stdout.buffer.flush()
    except OSError as error:
        # Python would try the rest again on exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise InputError(f"cannot write to standard output: {error.strerror}") from None


def print_lines(lines: Iterable[str]) -> None:
    print_result("".join(f"{line}\n" for line in lines), end="")


def print_json(value: object) -> None:
    print_result(to_json(value, default=_for_json))


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    cells = [list(headings), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def timestamp(moment: datetime) -> str:
    return moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def ask_secret(prompt: str, *, twice: bool = False) -> str | None:
    """None if nobody is there to ask."""
    if not (_is_terminal(sys.stdin) and _is_terminal(sys.stderr)):
        return None
    with _prompting:
        return str(click.prompt(prompt, hide_input=True, confirmation_prompt=twice, err=True))


@contextmanager
def progress(label: str) -> Iterator[Progress]:
    """A bar on a terminal, once the work has taken a second. It is told a label, how much is done, and of how much."""
    latest, over = (label, 0, 0), threading.Event()

    def report(label: str, done: int, total: int) -> None:
        nonlocal latest
        latest = (label, done, total)

    def draw() -> None:
        if over.wait(_QUIET_SECONDS):
            return
        from rich import console, progress  # slow to import

        columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
        bar = progress.Progress(
            *columns,
            progress.TaskProgressColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        with _prompting:
            task = bar.add_task(printable(latest[0]), total=None)
        with bar:
            while not over.wait(0.1):
                bar.update(task, description=printable(latest[0]), completed=latest[1], total=latest[2] or None)

    with ExitStack() as stack:
        if _is_terminal(sys.stderr):
            painter = threading.Thread(target=draw, daemon=True)
            painter.start()
            stack.callback(painter.join)
            stack.callback(over.set)
        yield report


class _Log(logging.Handler):
    """The libraries' warnings, and a server's log."""

    def emit(self, record: logging.LogRecord) -> None:
        line = record.getMessage()
        if record.levelno >= logging.WARNING:
            line = f"{record.levelname.lower()}: {line}"
        if record.exc_info and record.exc_info[0]:
            line += f" ({record.exc_info[0].__name__})"  # its text may quote a document
        if record.name == "proofpress.server":
            line = f"{timestamp(datetime.fromtimestamp(record.created, UTC))} {line}"
        say(line)


@contextmanager
def logs_shown() -> Iterator[None]:
    handler = _Log()
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


def _is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def _for_json(value: object) -> object:
    if isinstance(value, datetime):
        return timestamp(value)
    if isinstance(value, bytes):
        return value.decode()
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")
