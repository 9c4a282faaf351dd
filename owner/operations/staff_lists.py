"""Subscribes or invites everyone on a staff list, in one transaction.

A list can be given again after an edit. It then sets the roles and attributes of those whom it names, and leaves all
else as it is: other credentials, codes that were already sent, revocations, and everyone who is not on it.
"""

import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from ...common.errors import InputError
from ...common.system.files import file_errors, make_private_folder
from ...common.system.keys import read_public_key
from ..core import Core
from ..inputs import warn
from ..policy.likeness import rough_forms
from ..policy.model import Subscriber
from ..policy.variables import holds_attributes
from ..store import subjects
from ..store.naming import SubscriberError
from ..store.state import State
from ..store.subjects import Subscription
from .slips import warn_of_subscribers
from .staff_rows import StaffRow, blaming, read_rows

_UNSAFE_IN_A_FILE_NAME = re.compile(r'[%/\\:*?"<>|]|^[-.=+@ ]')
_STEM_BYTES = 200


def subscribe_list(core: Core, source: Path | bytes, out: Path, encoding: str | None) -> dict[str, Path]:
    with core.reading() as state:
        rows = read_rows(source, state.numbered.base, encoding, needs_keys=True)
    keys = [_key_of(row, source.parent if isinstance(source, Path) else Path()) for row in rows]
    files = dict(zip((row.subscriber.name for row in rows), _file_names(rows), strict=True))
    # The files take their places only once the subscriptions are stored.
    with _staging(out) as staging, core.writing() as state, _naming_the_row(rows):
        before, wanted = subjects.subscriptions(state.db), {}
        for row, key in zip(rows, keys, strict=True):
            old = before.get(row.subscriber.name)
            if not _stays_revoked(row, old if old and old.key == key else None):
                wanted[_amended(row.subscriber, old.subscriber if old else None)] = key
        for subscriber, enrolment in zip(wanted, subjects.subscribe_all(state, wanted), strict=True):
            if (out / files[subscriber.name]).is_dir():
                raise SubscriberError(subscriber.name, f"cannot write {out / files[subscriber.name]}: it is a folder")
            with file_errors("write in", out):
                (staging / files[subscriber.name]).touch(0o600)
                (staging / files[subscriber.name]).write_bytes(enrolment)
        warn_of_subscribers(state, list(wanted))
    return {subscriber.name: out / files[subscriber.name] for subscriber in wanted}


def invite_list(core: Core, source: Path | bytes, seconds: float, encoding: str | None) -> dict[str, str]:
    with core.reading() as state:
        rows = read_rows(source, state.numbered.base, encoding, needs_keys=False)
    with core.writing() as state, _naming_the_row(rows):
        before, waiting = subjects.subscriptions(state.db), subjects.invited(state.db)
        enrolled, invited = {}, []
        for row in rows:
            if (old := before.get(row.subscriber.name)) and not old.revoked:
                enrolled[_amended(row.subscriber, old.subscriber)] = old.key
            elif row.subscriber.name in waiting or not _stays_revoked(row, old):
                invited.append(_amended(row.subscriber, waiting.get(row.subscriber.name)))
        _amend(state, {each: key for each, key in enrolled.items() if each != before[each.name].subscriber})
        codes = subjects.invite_all(state, invited, seconds)
        warn_of_subscribers(state, [*enrolled, *invited])
    return {subscriber.name: code for subscriber, code in zip(invited, codes, strict=True)}


def _amend(state: State, keys: dict[Subscriber, bytes]) -> None:
    subjects.save_all(state, keys)
    subjects.amend_invitations(state, list(keys))


def _amended(listed: Subscriber, old: Subscriber | None) -> Subscriber:
    """A list cannot give credential files, and to drop one could lift a deny."""
    kept = [credential for credential in (old.credentials if old else ()) if not holds_attributes(credential)]
    return replace(listed, credentials=(*kept, *listed.credentials))


def _stays_revoked(row: StaffRow, old: Subscription | None) -> bool:
    if revoked := bool(old and old.revoked):
        name = row.subscriber.name
        warn(f"{row.where}: {name!r} is revoked, and stays so; to undo that, subscribe or invite that name alone")
    return revoked


def _key_of(row: StaffRow, folder: Path) -> bytes:
    """A relative path starts at the list's folder, or failing that at the current one."""
    with blaming(row.where):
        if not row.key or "\0" in row.key:
            raise InputError("the key's file is missing")
        path = Path(row.key)
        return read_public_key(path if not os.path.exists(folder / path) and os.path.exists(path) else folder / path)


def _file_names(rows: Sequence[StaffRow]) -> list[str]:
    """`NAME.enrolment`, where any name stays inside the folder, and no two are one file to Windows or macOS."""
    stems = [_UNSAFE_IN_A_FILE_NAME.sub(lambda found: f"%{ord(found[0]):02X}", row.subscriber.name) for row in rows]
    uses = Counter(min(rough_forms(stem)) for stem in stems)
    names = []
    for row, stem in zip(rows, stems, strict=True):
        if uses[min(rough_forms(stem))] > 1 or len(stem.encode()) > _STEM_BYTES:
            start = stem.encode()[:_STEM_BYTES].decode(errors="ignore")
            stem = f"{start}%-{sha256(row.subscriber.name.encode()).hexdigest()[:16]}"
        names.append(f"{stem}.enrolment")
    return names


@contextmanager
def _staging(out: Path) -> Iterator[Path]:
    """A folder whose files move into `out` if the block succeeds."""
    is_new = not out.exists()
    make_private_folder(out)
    with file_errors("write in", out):
        staging = tempfile.TemporaryDirectory(prefix=".part-", dir=out)
    try:
        with staging:
            yield Path(staging.name)
            with file_errors("write in", out):
                for file in list(Path(staging.name).iterdir()):
                    file.replace(out / file.name)
    except BaseException:
        if is_new and not any(out.iterdir()):
            out.rmdir()
        raise


@contextmanager
def _naming_the_row(rows: Sequence[StaffRow]) -> Iterator[None]:
    try:
        yield
    except SubscriberError as error:
        where = next(row.where for row in rows if row.subscriber.name == error.name)
        raise InputError(f"{where}: {error}") from None
