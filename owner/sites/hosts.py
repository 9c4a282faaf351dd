"""The places to which a site can be written: a folder, or a bucket that speaks S3."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

from ...common import limits
from ...common.errors import InputError, TransportError
from ...common.protocol.messages import SITE_FILE
from ...common.system.files import FilePath

_BUCKET = "s3://"
_PART = ".part"
_SYNCS_AT_ONCE = 16  # so that the disk can take many in one commit


class Host(Protocol):
    """Paths are from the site's top. Each method raises TransportError if it cannot do its job."""

    def site_file(self) -> bytes | None:
        """No more of it than a reader would take."""

    def blob_sizes(self) -> dict[str, int]: ...

    def put_blobs(self, blobs: Iterable[tuple[str, bytes]]) -> None:
        """Returns once they are all there to stay."""

    def put_site_file(self, data: bytes) -> None:
        """All at once."""

    def delete(self, paths: Iterable[str]) -> None: ...


def site_address(place: FilePath) -> str:
    """The one spelling of a folder or a bucket's prefix."""
    text = os.fspath(place)
    if text.startswith(_BUCKET) and text[len(_BUCKET) :].partition("/")[0]:
        return text.rstrip("/")
    if "://" in text or not text or not text.isprintable():
        raise InputError(
            f"a site is written to a folder or to s3://BUCKET/PREFIX, not to {text!r}; any web server can then serve it"
        )
    return os.path.realpath(text)


def host_at(address: str) -> Host:
    if not address.startswith(_BUCKET):
        return _Folder(Path(address))
    try:
        from .buckets import Bucket
    except ImportError:
        raise InputError("writing to s3:// needs an extra: pip install 'proofpress[s3]'") from None
    return Bucket(*address[len(_BUCKET) :].partition("/")[::2])


class _Folder:
    def __init__(self, path: Path) -> None:
        self._path = path

    def site_file(self) -> bytes | None:
        with self._errors(), suppress(FileNotFoundError), open(self._path / SITE_FILE, "rb") as file:
            return file.read(limits.SITE_FILE_BYTES)
        return None

    def blob_sizes(self) -> dict[str, int]:
        with self._errors():
            return {
                f"blobs/{folder.name}/{entry.name}": entry.stat().st_size
                for folder in self._path.glob("blobs/??/")
                for entry in os.scandir(folder)
            }

    def put_blobs(self, blobs: Iterable[tuple[str, bytes]]) -> None:
        written, folders = [], set()
        with self._errors():
            for name, data in blobs:
                path = os.path.join(self._path, name)
                if (folder := os.path.dirname(path)) not in folders:
                    os.makedirs(folder, exist_ok=True)
                    folders.add(folder)
                os.replace(_write_part(path, data), path)
                written.append(path)
            if written and os.name == "posix":
                written += [*folders, os.path.join(self._path, "blobs")]
            with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
                list(pool.map(_sync, [written[start::_SYNCS_AT_ONCE] for start in range(_SYNCS_AT_ONCE)]))

    def put_site_file(self, data: bytes) -> None:
        path = os.path.join(self._path, SITE_FILE)
        with self._errors():
            _sync([part := _write_part(path, data)])
            os.replace(part, path)
            if os.name == "posix":
                _sync([os.fspath(self._path)])

    def delete(self, paths: Iterable[str]) -> None:
        with self._errors():
            for name in paths:
                (self._path / name).unlink(missing_ok=True)
                (self._path / (name + _PART)).unlink(missing_ok=True)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise TransportError(f"cannot write the site in {self._path}: {error.strerror or error}") from None


def _write_part(path: str, data: bytes) -> str:
    """Writes beside `path`, since a copy or a cache may take that at any time, and keep it for ever.

    The file is always a new one. The host may be able to write the folder, and could leave a link to the owner's key.
    """
    part = path + _PART
    with suppress(FileNotFoundError):
        os.unlink(part)
    with open(part, "xb") as file:
        file.write(data)
    return part


def _sync(paths: Iterable[str]) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
