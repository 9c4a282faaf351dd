"""An owner that is open: its folder, its store, and the transactions on it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..common.store.database import Database
from ..common.system.recursion import allow_deep_recursion
from .excerpts.writes import ExcerptWriter
from .publishing.delivery import Courier
from .sites.courier import SiteCourier
from .store import schema
from .store.documents import Sources
from .store.folder import OwnerFolder
from .store.migrations import MIGRATIONS
from .store.state import State


class Core:
    def __init__(self, folder: OwnerFolder, url: str, ca_file: Path | None) -> None:
        allow_deep_recursion()
        self.folder, self._ca_file = folder, ca_file
        self.database = Database(url, schema.schema, "owner", schema.VERSION, MIGRATIONS)
        self.sources = Sources()
        self.excerpts = ExcerptWriter(self.sources)
        # Held by whoever uses a tree from `sources`, which the next write edits in place.
        self.trees = threading.RLock()

    @contextmanager
    def reading(self) -> Iterator[State]:
        with self.database.reading() as db:
            yield State(db, self.folder)

    @contextmanager
    def writing(self) -> Iterator[State]:
        with self.trees, self.database.writing() as db:
            yield State(db, self.folder)

    def close(self) -> None:
        self.database.close()
        self.folder.close()

    def new_courier(self, repairs: bool = False) -> Courier:
        return SiteCourier(self.reading, self.writing, self.sources, self.folder.path, self._ca_file, repairs)
