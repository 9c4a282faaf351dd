"""A subject's folder that cannot be written, and a cache that would grow without end."""

import errno
import os
import tempfile
from pathlib import Path

import pytest

from proofpress.common import limits
from proofpress.common.errors import InputError
from proofpress.subject.cache import ReplyCache


# Modes would not bind root, nor give the error of a read-only mount.
@pytest.mark.parametrize("number", [errno.EACCES, errno.EROFS])
@pytest.mark.parametrize("step", [(Path, "touch"), (tempfile, "mkstemp")], ids=["lock", "trust"])
def test_a_read_only_folder_is_named_once_there_is_something_to_record(world, monkeypatch, step, number):
    def refuse(*_arguments, **_options):
        raise OSError(number, os.strerror(number))

    world.serve(b"<r/>")
    client = world.client("reader")
    assert client.documents() == ["doc.xml"]
    with monkeypatch.context() as patch:
        patch.setattr(*step, refuse)
        assert client.documents() == ["doc.xml"]
    world.publish()
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"is read-only.*checkpoint.*writable"):
        patch.setattr(*step, refuse)
        client.documents()
    assert client.documents() == ["doc.xml"]


@pytest.mark.parametrize("size", [1, 100 * limits.KB])
@pytest.mark.parametrize("writes_per_process", [1, 1000])
def test_the_cache_keeps_the_newest_within_its_bound(tmp_path, monkeypatch, size, writes_per_process):
    monkeypatch.setattr(limits, "SUBJECT_CACHE_BYTES", 512 * limits.KB)
    for number in range(100):
        if number % writes_per_process == 0:
            cache = ReplyCache(tmp_path)
        cache.write(str(number), [b"x" * size])
        sizes = [file.stat().st_size for file in tmp_path.iterdir()]
        assert sum(sizes) <= limits.SUBJECT_CACHE_BYTES and len(sizes) <= 32
    assert list(cache.read("99").values()) == [b"x" * size] and cache.read("0") == {}
    cache.write("huge", [b"x" * limits.MB])
    assert cache.read("huge") == {} and cache.read("99")
