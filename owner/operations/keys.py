"""Makes an owner with its first key, and replaces that key."""

import secrets
from contextlib import ExitStack, closing
from pathlib import Path

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.proof.keychain import Keychain, load_keychain
from ...common.system import files
from ...common.system.keys import Passphrase
from ..core import Core
from ..publishing import checkpoints
from ..store import schema
from ..store.folder import NoKeyError, OwnerFolder
from ..store.key_uri import KeyUri, parse_key_uri


def create_core(
    path: Path, passphrase: str | None, database: str | None, key: str | None = None, pin: Passphrase = None
) -> Core:
    """Makes a new owner. The settings are written last, so that if this is cut short, it can be run again."""
    uri, pin_in_uri = (None, None) if key is None else parse_key_uri(key)
    if uri and passphrase:
        raise InputError("a key in hardware has a PIN, and no passphrase")
    folder = OwnerFolder(path, passphrase, pin_in_uri or pin)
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
                first = folder.stage_hardware_key(uri, None) if uri else folder.stage_key(passphrase)
                stored = Keychain(first.public_key().public_bytes_raw()).xml
                db.execute(schema.state.insert(), {"secret": secrets.token_bytes(32), "keychain": stored})
        _finish_first_key(folder, load_keychain(stored).current, uri, passphrase)
        folder.save_settings(database)
        unless_made.pop_all()
    return core


def _finish_first_key(folder: OwnerFolder, current: bytes, uri: KeyUri | None, passphrase: str | None) -> None:
    begun_in = folder.key_uri(current)
    try:
        folder.key(current)
    except NoKeyError:
        if begun_in:
            raise
        raise InputError(
            "that store already belongs to an owner; use that owner's folder, or an empty database"
        ) from None
    if begun_in != uri:
        raise InputError(
            f"an earlier `init` here was cut short, with its key in {begun_in or 'a file'}; "
            "run that again, and then `rotate-key`"
        )
    if not uri:
        folder.encrypt_key(current, passphrase)


def rotate_key(core: Core, key: str | None = None, pin: Passphrase = None, to_file: bool = False) -> None:
    """The new key is the one in hardware that `key` names, or else a new file."""
    folder = core.folder
    uri, pin_in_uri = (None, None) if key is None else parse_key_uri(key)
    if uri and to_file:
        raise InputError("the new key is either in hardware or in a file; give one of --key and --to-file")
    with core.writing() as state:
        old_uri = folder.key_uri(state.keychain.current)
        if old_uri and not (uri or to_file):
            raise InputError(
                f"the key is in hardware, at {old_uri}. Name the next with --key and another object, which the token "
                "generates if it has none; or leave hardware with --to-file"
            )
        _ = state.key
        if uri:
            new = folder.stage_hardware_key(uri, pin_in_uri or pin)
        else:
            new = folder.stage_key(folder.passphrase() if old_uri or folder.is_encrypted() else None)
        # Subjects refuse a chain in which a key comes twice.
        if (public := new.public_key().public_bytes_raw()) in state.keychain.keys:
            standing = "the owner's key already" if public == state.keychain.current else "a retired key"
            raise InputError(f"{uri} is {standing}; name another object")
        checkpoints.hand_over(state, new)
    with core.writing() as state:
        _ = state.key  # moves the new key into place
