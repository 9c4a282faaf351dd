"""Makes an owner with its first key, and replaces that key."""

import secrets
from contextlib import ExitStack, closing
from pathlib import Path

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.proof.keychain import Keychain, load_keychain
from ...common.system import files
from ...common.system.keys import public_bytes
from ..core import Core
from ..publishing import checkpoints
from ..store import schema
from ..store.folder import NoKeyError, OwnerFolder


def create_core(path: Path, passphrase: str | None, database: str | None) -> Core:
    """Makes a new owner. The settings are written last, so that if this is cut short, it can be run again."""
    folder = OwnerFolder(path, passphrase)
    files.make_private_folder(path)
    with files.lock(path / "init.lock"), ExitStack() as unless_made:
        if folder.exists():
            raise InputError(f"{path} already holds an owner; its keys are left as they are")
        core = unless_made.enter_context(closing(Core(folder, folder.database_url(database), None)))
        with core.database.writing() as db:
            stored = db.scalar(sa.select(schema.state.c.keychain))
            if stored is None:
                if folder.has_key():
                    raise InputError(f"{path} holds an owner's key without its store; the key is left as it is")
                stored = Keychain(public_bytes(folder.stage_key(passphrase))).xml
                db.execute(schema.state.insert(), {"secret": secrets.token_bytes(32), "keychain": stored})
        try:
            folder.encrypt_key(load_keychain(stored).current, passphrase)
        except NoKeyError:
            raise InputError(
                "that store already belongs to an owner; use that owner's folder, or an empty database"
            ) from None
        folder.save_settings(database)
        unless_made.pop_all()
    return core


def rotate_key(core: Core) -> None:
    folder = core.folder
    with core.writing() as state:
        _ = state.key
        key = folder.stage_key(folder.passphrase() if folder.is_encrypted() else None)
        checkpoints.hand_over(state, key)
    with core.writing() as state:
        _ = state.key  # moves the new key into place
