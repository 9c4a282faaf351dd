"""Passphrases and PINs come from the environment or a prompt, never from an argument, which other users can see."""

import os

import click

from ...common.errors import InputError
from .terminal import ask_secret, say

_CURRENT, _NEW = "PROOFPRESS_PASSPHRASE", "PROOFPRESS_NEW_PASSPHRASE"
_PIN, _NEW_PIN = "PROOFPRESS_PIN", "PROOFPRESS_NEW_PIN"

encrypt_option = click.option(
    "--encrypt", is_flag=True, help=f"Encrypt the private key, with ${_CURRENT} or a passphrase that is asked for."
)
remove_option = click.option("--remove", is_flag=True, help="Store the key with no passphrase.")
CHANGE_HELP = f"""Set, change or remove the private key's passphrase.

The old one is ${_CURRENT} and the new one ${_NEW}. On a terminal, either is asked for if it is not set.
"""


def current() -> str | None:
    return os.environ.get(_CURRENT) or ask_secret("Passphrase")


def pin() -> str | None:
    return os.environ.get(_PIN) or ask_secret("PIN")


def next_pin() -> str | None:
    return os.environ.get(_NEW_PIN) or os.environ.get(_PIN) or ask_secret("PIN for the new key")


def first(encrypt: bool) -> str | None:
    return _chosen(_CURRENT) if encrypt else None


def replacement(remove: bool) -> str | None:
    return None if remove else _chosen(_NEW)


def report_change(remove: bool) -> None:
    say("The key now has no passphrase" if remove else "The key is encrypted with the new passphrase")


def _chosen(variable: str) -> str:
    if passphrase := os.environ.get(variable) or ask_secret("New passphrase", twice=True):
        return passphrase
    raise InputError(f"a passphrase is needed; set {variable}, or run this on a terminal")
