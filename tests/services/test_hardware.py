"""An owner whose key is in a real SoftHSM."""

import json
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pkcs11
import pytest
from pkcs11 import Attribute, KeyType, ObjectClass

from proofpress.common.system.keys import is_encrypted, read_public_key
from proofpress.owner import InputError, Owner, TransportError
from proofpress.owner.store import hardware
from tests.services import doomed
from tests.services.tools import eventually, policy_for, service_process, xupdate
from tests.support import softhsm
from tests.support.commands import run
from tests.support.softhsm import MODULE, OTHER_PIN, PIN

pytestmark = pytest.mark.slow

hsm = softhsm.hsm


def command(world, *arguments, status=0):
    outcome = run("owner", "--dir", world.folder / "owner", *arguments, status=status)
    assert PIN not in outcome.out + outcome.err
    return outcome


def reaches_the_reader(world, text):
    world.owner.add(f"<r>{text}</r>".encode(), "doc.xml")
    command(world, "publish")
    return world.result("reader", "doc.xml", "string(/)") == text


def stored(folder):
    return b"".join(file.read_bytes() for file in folder.iterdir())


def generate(session, label, curve="06032b6570", kind=KeyType.EC_EDWARDS, **private):
    session.generate_keypair(
        kind,
        label=label,
        store=True,
        public_template={Attribute.EC_PARAMS: bytes.fromhex(curve)},
        private_template={Attribute[name]: value for name, value in private.items()},
    )


def test_init_has_the_token_generate_a_key_that_cannot_leave_it(hsm, tmp_path, monkeypatch):
    owner = ("owner", "--dir", folder := tmp_path / "owner")
    monkeypatch.delenv("PROOFPRESS_PIN")
    made = run(*owner, "init", "--key", hsm.uri("first", f"&pin-value={PIN}"))
    assert "has generated one" in made.err and PIN not in made.err
    assert PIN.encode() not in stored(folder) and b"PRIVATE KEY" not in stored(folder)
    with hsm.session() as session:
        assert session.get_key(ObjectClass.PRIVATE_KEY)[Attribute.NEVER_EXTRACTABLE]
        assert session.get_key(ObjectClass.PUBLIC_KEY)[Attribute.EC_POINT][2:] == read_public_key(folder / "owner.pub")
    assert run(*owner, "status", "--json").json["key_uri"] == hsm.uri("first")
    assert "PROOFPRESS_PIN" in run(*owner, "publish", status=1).err
    monkeypatch.setenv("PROOFPRESS_PIN", "mistaken")
    assert run(*owner, "publish", status=1).err == "error: wrong PIN for the token 'office'\n"
    monkeypatch.setenv("PROOFPRESS_PIN", PIN)
    assert "checkpoint 1" in run(*owner, "publish").err


def test_a_key_that_is_there_is_used_with_the_pin_from_a_file(hsm, tmp_path):
    with hsm.session() as session:
        generate(session, "by hand", ALWAYS_AUTHENTICATE=True)
        public = session.get_key(ObjectClass.PUBLIC_KEY)[Attribute.EC_POINT][2:]
    (tmp_path / "pin").write_text(f"{PIN} \r\n  \r\n", "utf-16")
    uri = f"pkcs11:model=SoftHSM%20v2;object=by%20hand;type=private?module-name=softhsm2&pin-source={tmp_path}/pin"
    Owner.create(tmp_path / "owner", key=uri).close()
    assert read_public_key(tmp_path / "owner/owner.pub") == public
    with Owner.open(tmp_path / "owner") as owner:
        assert owner.publish().checkpoint == 1


def test_a_key_that_cannot_be_used_is_named_and_init_can_be_run_again(hsm, tmp_path):
    hsm.add_token("vault", OTHER_PIN)
    with hsm.session() as session:
        generate(session, "p256", "06082a8648ce3d030107", KeyType.EC)
        generate(session, "ed448", "06032b6571")
        generate(session, "mute", SIGN=False)
        for _ in range(2):
            generate(session, "twins")
    for uri, cause in {
        hsm.uri("p256"): "not an Ed25519 key",
        hsm.uri("ed448"): "not an Ed25519 key",
        hsm.uri("mute"): "may not sign",
        hsm.uri("twins"): "2 private keys match",
        hsm.uri("k", token="ofice"): "no token matches",
        hsm.uri("k", token="vault"): "wrong PIN",
        f"pkcs11:object=k?module-path={MODULE}": "2 tokens match",
        f"pkcs11:object=k?module-path={tmp_path}/absent.so": "absent.so: cannot open",
        "pkcs11:object=k?module-name=absent": "no PKCS #11 module 'absent'",
    }.items():
        assert cause in run("owner", "--dir", tmp_path / "owner", "init", "--key", uri, status=1).err
    run("owner", "--dir", tmp_path / "owner", "init", "--key", hsm.uri("good"))


def test_subjects_follow_from_a_file_through_two_tokens_and_back(hsm, world, monkeypatch):
    hsm.add_token("vault", OTHER_PIN)
    folder = world.folder / "owner"
    world.serve(b"<r/>")
    world.owner.set_passphrase("old")
    monkeypatch.setenv("PROOFPRESS_PASSPHRASE", "old")
    command(world, "rotate-key", "--key", hsm.uri("first"))
    monkeypatch.delenv("PROOFPRESS_PASSPHRASE")
    assert b"PRIVATE KEY" not in stored(folder)
    assert reaches_the_reader(world, "first")

    command(world, "rotate-key", "--key", hsm.uri("second"))
    key = world.owner.status().key
    assert "--to-file" in command(world, "rotate-key", status=1).err
    assert "token's own tools" in command(world, "passphrase", status=1).err
    assert "token's own tools" in command(world, "passphrase", "--remove", status=1).err
    assert "a retired key" in command(world, "rotate-key", "--key", hsm.uri("first"), status=1).err
    assert "already" in command(world, "rotate-key", "--key", hsm.uri("second"), status=1).err
    assert world.owner.status().key == key and reaches_the_reader(world, "second")

    monkeypatch.setenv("PROOFPRESS_NEW_PIN", OTHER_PIN)
    command(world, "rotate-key", "--key", hsm.uri("third", token="vault"))
    monkeypatch.setenv("PROOFPRESS_PIN", OTHER_PIN)
    assert reaches_the_reader(world, "third")

    monkeypatch.setenv("PROOFPRESS_PASSPHRASE", "new")
    command(world, "rotate-key", "--to-file")
    with hsm.unplugged():
        assert is_encrypted(folder / "owner.key") and reaches_the_reader(world, "file")


def test_a_token_that_is_away_holds_nothing_back_and_is_used_again_when_it_returns(hsm, world):
    world.serve(b"<r>old</r>")
    world.owner.rotate_key(hsm.uri("first"), pin=PIN)
    world.owner.add(b"<r>new</r>", "doc.xml")
    before = world.owner.status()
    with hsm.unplugged(), pytest.raises(TransportError, match="no token matches"):
        world.owner.publish()
    assert world.owner.status() == before
    assert world.publish().held_back == {}
    pkcs11.lib(MODULE).reinitialize()  # the token ends the session, and tells nobody
    world.publish()
    assert world.result("reader", "doc.xml", "string(/)") == "new"


def test_another_key_under_the_same_name_signs_nothing(hsm, world):
    world.owner.rotate_key(hsm.uri("first"), pin=PIN)
    with hsm.session() as session:
        for half in list(session.get_objects()):
            half.destroy()
    assert "no private key" in command(world, "publish", status=1).err
    with hsm.session() as session:
        generate(session, "first")
    assert "not the owner's key" in command(world, "publish", status=1).err
    with pytest.raises(TransportError, match="does not verify"):
        world.owner.publish()


def test_a_wrong_pin_is_tried_once(hsm, world):
    world.owner.rotate_key(hsm.uri("first"), pin=PIN)

    def has_counted_a_wrong_pin():
        module = pkcs11.lib(MODULE)
        flags = module.get_token(token_label="office").flags
        module.finalize()
        return pkcs11.TokenFlag.USER_PIN_COUNT_LOW in flags

    counted = []
    for _ in range(2):
        with Owner.open(world.folder / "owner", pin="mistaken") as owner, pytest.raises(InputError, match="wrong PIN"):
            owner.publish()
        counted.append(has_counted_a_wrong_pin())
        world.owner.publish()  # which clears the count
        hardware.log_out()
    assert counted == [True, False]


def test_a_pin_that_was_written_into_the_folder_is_refused(hsm, world):
    world.owner.rotate_key(hsm.uri("first"), pin=PIN)
    file = world.folder / "owner/owner.key"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"uri": hsm.uri("first", f"&pin-value={PIN}")}))
    assert "holds a PIN" in command(world, "publish", status=1).err


def test_the_service_signs_in_each_worker_and_writer_and_follows_a_rotation(hsm, world):
    world.serve(b"<r/>", policy_for("reader"))
    world.owner.rotate_key(hsm.uri("first"), pin=PIN)
    world.publish()
    with service_process(world, "--workers", 2, "--valid-for", "20s") as service:

        def write(_number):
            client = world.open_client("reader", world.url)
            return client.update(service.url, "doc.xml", xupdate("append", "/r", "<n/>")).changed

        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(write, range(4))) == [1] * 4
            command(world, "rotate-key", "--key", hsm.uri("second"))
            assert list(pool.map(write, range(4))) == [1] * 4
        eventually(lambda: world.result("reader", "doc.xml", "count(//n)") == 8)
        assert service.stop() == 0
        assert PIN not in service.log and "worker ended" not in service.log


@pytest.mark.parametrize("start", ["file", "hardware"])
def test_a_rotation_into_hardware_is_killed_at_each_step(hsm, world, start):
    world.serve(b"<r/>")
    folder, seen = world.folder / "owner", set()
    for step in count():
        if start == "hardware":
            command(world, "rotate-key", "--key", hsm.uri(f"old-{step}"))
        elif world.owner.status().key_uri:
            command(world, "rotate-key", "--to-file")
        before, uri = world.owner.status().key, hsm.uri(f"new-{step}")
        if not doomed.was_killed(doomed.start(step, "owner", "--dir", folder, "rotate-key", "--key", uri)):
            break
        seen.add(is_unchanged := world.owner.status().key == before)
        assert reaches_the_reader(world, str(step))
        command(world, "rotate-key", "--key", uri, status=0 if is_unchanged else 1)
        assert world.owner.status().key_uri == uri and b"PRIVATE KEY" not in stored(folder)
    assert seen == {True, False}
