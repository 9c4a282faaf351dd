"""An owner, its subjects and a publisher's process, in one folder."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from ...owner import Owner
from ...subject import Client, Subject
from .measuring import COMMAND, free_port, server

DOCUMENT = "doc.xml"
REGISTRY_POLICY = (Path(__file__).parent / "registry_policy.xml").read_bytes()


class Parties:
    def __init__(self, folder: Path) -> None:
        self.folder, self.port = folder, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._owner_key = folder / "owner" / "owner.pub"

    def new_owner(self, policy: bytes) -> Owner:
        shutil.rmtree(self.folder, ignore_errors=True)
        owner = Owner.create(self.folder / "owner")
        owner.set_policy(policy)
        return owner

    def owner(self) -> Owner:
        return Owner.open(self.folder / "owner")

    def subscribe(self, owner: Owner, name: str, role: str) -> None:
        subject = Subject.create(self.folder / name, self._owner_key)
        subject.enrol(owner.subscribe(name, self.folder / name / "subject.pub", roles=[role]))

    def client(self, name: str) -> Client:
        return Client.open(self.folder / name, self.url)

    def publisher(self) -> AbstractContextManager[int]:
        arguments = ["publisher", "--dir", str(self.folder / "publisher"), "serve", "--owner-key", str(self._owner_key)]
        return server([*COMMAND, *arguments, "--port", str(self.port), "--quiet"], self.port)

    @contextmanager
    def service(self) -> Iterator[str]:
        port = free_port()
        with server([*COMMAND, "owner", "--dir", str(self.folder / "owner"), "serve", "--port", str(port)], port):
            yield f"http://127.0.0.1:{port}"

    def publish(self, owner: Owner) -> int:
        """Gives the bytes that were sent."""
        (delivery,) = owner.publish(self.url).deliveries
        if delivery.error:
            raise delivery.error
        return delivery.bytes_sent


def proofpress_sign(parties: Parties, source: Path, policy: bytes) -> Callable[[], object]:
    owner = parties.new_owner(policy)

    def sign() -> None:
        with owner:
            owner.add(source, DOCUMENT)
            owner.publish()

    return sign
