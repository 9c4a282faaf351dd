import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

from proofpress.owner import Owner
from proofpress.publisher import Publisher
from proofpress.subject import Client

RELEASES = sorted(Path(__file__).parent.glob("format-*"))


class Release:
    """A copy of the folders that a release left, opened by today's code."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.owner_key = folder / "owner" / "owner.pub"
        self.owner = stack.enter_context(Owner.open(folder / "owner"))
        (self.remembered,) = self.owner.status().publishers
        self.owner.forget_publisher(self.remembered.url)  # its port is no longer ours

    def start_publisher(self, options=None):
        return self.stack.enter_context(Publisher(self.folder / "publisher", self.owner_key).running(options))

    def start_service(self, options=None):
        return self.stack.enter_context(self.owner.running(options))

    def client(self, name, url):
        return self.stack.enter_context(Client.open(self.folder / name, url))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def released_files(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


@pytest.fixture
def release(released_files):
    with ExitStack() as stack:
        yield Release(released_files, stack)
