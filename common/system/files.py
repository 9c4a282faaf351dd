"""Files that are either wholly written or left as they were."""

import codecs
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any

from ..errors import InputError

FilePath = str | os.PathLike[str]


@contextmanager
def file_errors(action: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {action} {path}: {error.strerror or error}") from error


def read(path: Path) -> bytes:
    with file_errors("read", path), open(path, "rb", buffering=0) as file:
        return file.readall()


def make_private_folder(path: Path) -> None:
    with file_errors("create", path):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)


def write(path: Path, data: bytes, *, public: bool = False) -> None:
    with replacing(path, public=public) as file:
        file.write(data)


@contextmanager
def replacing(path: Path, *, public: bool = False) -> Iterator[IO[bytes]]:
    """Replaces a file all at once, when the block ends. Only its user may read it, unless it is `public`."""
    with file_errors("write", path):
        if path.exists() and not path.is_file():  # a pipe or a device, which must not be replaced
            with path.open("wb") as stream:
                yield stream
            return
        path = path.resolve()
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".part-")
        try:
            with os.fdopen(descriptor, "wb") as file:
                yield file
                file.flush()
                os.fsync(descriptor)
            if public:
                os.chmod(temporary, 0o644)
            os.replace(temporary, path)
        except BaseException:
            Path(temporary).unlink(missing_ok=True)
            raise
        if os.name == "posix":
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def read_text(path: Path) -> bytes:
    """One of our text files as UTF-8, even after an editor or a shell has saved it as UTF-16 or with a mark."""
    data = read(path)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def read_state(path: Path, version: int) -> dict[str, Any]:
    """One of our JSON files, in the given format."""
    try:
        fields = json.loads(read_text(path))
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    found = fields.get("format") if isinstance(fields, dict) else None
    if found != version:
        raise InputError(f"{path} has format {found!r}, and this Proofpress reads format {version}; upgrade Proofpress")
    return dict(fields)


def lock(path: Path) -> AbstractContextManager[object]:
    from filelock import FileLock  # slow to import, and most queries change nothing

    with file_errors("create", path):
        path.touch(0o600)
    return FileLock(path, mode=0o600)
