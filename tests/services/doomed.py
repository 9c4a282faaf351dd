"""Runs the `proofpress` command in a real process that is sent SIGKILL at a chosen step.

A step is the moment before each change to a store or a folder, and the moment after each commit.
"""

import multiprocessing
import os
import signal
import sys
from itertools import count

import sqlalchemy as sa

from proofpress.scripts.cli.main import main

# Forked from a process that has the imports done, since a test starts dozens.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        __name__,
        "proofpress.owner",
        "proofpress.publisher",
        "sqlalchemy.dialects.sqlite",
        "filelock",
        "prometheus_client",
    ]
)


def start(step, *arguments):
    words = [str(each) for each in arguments]
    process = _CONTEXT.Process(target=_run, args=(step, words, dict(os.environ)), daemon=True)
    process.start()
    return process


def was_killed(process):
    process.join(60)
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def _run(fatal_step, arguments, environment):
    os.environ.clear()  # the one that it is forked with is that of the first test to start a process
    os.environ.update(environment)
    steps = count()

    def step():
        if next(steps) == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    def changes_state(statement):
        # A server's sweeps run on their own clock, and would make the count of steps vary.
        return statement.startswith(("INSERT", "UPDATE", "DELETE")) and not (
            "died <" in statement and "publisher" in statement
        )

    @sa.event.listens_for(sa.Engine, "before_cursor_execute")
    def before_statement(connection, _cursor, statement, *_rest):
        if changes_state(statement):
            connection.info["changed"] = True
            step()

    @sa.event.listens_for(sa.Engine, "commit")
    def before_commit(connection):
        if connection.info.get("changed"):
            step()

    @sa.event.listens_for(sa.Pool, "checkin")
    def after_commit(_connection, record):
        if record.info.pop("changed", False):
            step()

    sys.addaudithook(lambda event, _arguments: step() if event == "os.rename" else None)
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    main(arguments)
