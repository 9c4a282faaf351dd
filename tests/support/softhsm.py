"""Real SoftHSM tokens, in a folder of the test's own."""

import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pkcs11
import pytest

from proofpress.owner.store import hardware

PIN, OTHER_PIN = "pin-of-office-7351", "pin-of-vault-9024"
MODULE = next(
    (str(path) for folder in ("/usr/lib", "/usr/local/lib") for path in Path(folder).glob("softhsm/libsofthsm2.so")),
    None,
)


class SoftHsm:
    def __init__(self, folder):
        self.tokens, self.settings = folder / "tokens", folder / "softhsm2.conf"
        self.tokens.mkdir(parents=True)
        self.settings.write_text(f"directories.tokendir = {self.tokens}\nlog.level = ERROR\n")

    def add_token(self, label, pin):
        command = ["softhsm2-util", "--init-token", "--free", "--label", label, "--pin", pin, "--so-pin", "officer"]
        subprocess.run(command, check=True, capture_output=True)

    def uri(self, label, query="", token="office"):
        return f"pkcs11:token={token};object={label}?module-path={MODULE}{query}"

    @contextmanager
    def session(self):
        """As the token's own tools would have it."""
        hardware.log_out()
        module = pkcs11.lib(MODULE)
        try:
            yield module.get_token(token_label="office").open(rw=True, user_pin=PIN)
        finally:
            module.finalize()

    @contextmanager
    def unplugged(self):
        hardware.log_out()
        away = self.tokens.rename(self.tokens.with_name("away"))
        self.tokens.mkdir()
        try:
            yield
        finally:
            away.replace(self.tokens)


@pytest.fixture
def hsm(tmp_path, monkeypatch):
    """One token, `office`, whose PIN is in the environment."""
    if not (MODULE and shutil.which("softhsm2-util")):
        pytest.skip("SoftHSM is not installed")
    made = SoftHsm(tmp_path / "softhsm")
    monkeypatch.setenv("SOFTHSM2_CONF", str(made.settings))
    monkeypatch.setenv("PROOFPRESS_PIN", PIN)
    made.add_token("office", PIN)
    yield made
    hardware.log_out()
