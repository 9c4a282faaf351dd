"""The `proofpress` command, and the one place where a failure becomes a message and an exit status."""

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import click

from ...common.errors import InputError, ProofpressError
from .options import Invocation, LazyGroup, example
from .terminal import logs_shown, print_json, say, warn

_INTERRUPTED = 130  # as a shell reports SIGINT
_OBJECTS_PER_COLLECTION = 50_000  # at the default, a query spends a tenth of its time collecting among its imports


@click.group(
    cls=LazyGroup,
    modules={name: [name] for name in ("demo", "owner", "publisher", "subject", "verify")},
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    epilog=example("demo", "subject query https://publisher.example report.xml '//Fund'"),
)
@click.version_option(package_name="proofpress", message="proofpress %(version)s")
def proofpress() -> None:
    """Publish XML through servers that nobody has to believe.

    An owner signs documents under a policy. A publisher serves them. A subject queries the publisher, and checks
    that each answer is authentic, complete and fresh.

    \b
    Exit status: 0 done, 1 bad input or a peer out of reach, 2 wrong usage, 3 failed verification, 4 refused.
    Completion:  eval "$(_PROOFPRESS_COMPLETE=bash_source proofpress)", or zsh_source, or fish_source.
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    invocation = Invocation()
    try:
        with logs_shown():
            status = proofpress.main(arguments, "proofpress", standalone_mode=False, obj=invocation) or 0
    except click.ClickException as error:
        status = _report_usage(error)
    except (click.Abort, KeyboardInterrupt):
        say("interrupted")
        status = _INTERRUPTED
    except Exception as error:
        if os.environ.get("PROOFPRESS_TRACEBACK"):
            raise
        status = _report(_as_ours(error), invocation)
    sys.exit(status)


def _report(error: ProofpressError, invocation: Invocation) -> int:
    for note in getattr(error, "__notes__", ()):
        warn(note)
    say(f"error: {error}" if isinstance(error, InputError) else f"error: {error.kind}: {error}")
    if invocation.owes_json:
        with suppress(BrokenPipeError, InputError):
            print_json({"error": error.kind, "message": str(error)})
    return error.exit_status


def _report_usage(error: click.ClickException) -> int:
    context = error.ctx if isinstance(error, click.UsageError) else None
    if context and isinstance(error, click.exceptions.NoArgsIsHelpError):
        click.echo(context.get_help(), err=True)
    elif isinstance(error, click.NoSuchOption) and error.option_name == "--dir":
        say("error: --dir goes straight after the role, as in `proofpress owner --dir DIR status`")
    else:
        say(f"error: {error.format_message()}" + (f" See `{context.command_path} --help`." if context else ""))
    return error.exit_code


def _as_ours(error: Exception) -> ProofpressError:
    match error:
        case ProofpressError():
            return error
        case OSError(filename=str() as path):
            return InputError(f"{path}: {error.strerror}")
        case OSError():
            return InputError(error.strerror or str(error))
        case UnicodeEncodeError():
            # It may be a passphrase, so it is not quoted.
            return InputError("an argument or a variable is not valid text in this locale")
        case MemoryError():
            return InputError("out of memory")
    return InputError(f"a fault in Proofpress ({error!r}); PROOFPRESS_TRACEBACK=1 shows where")
