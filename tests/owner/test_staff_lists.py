"""Staff lists, through the commands and the library."""

import csv
import io

import pytest

from proofpress.owner import InputError
from proofpress.owner.policy.variables import attributes_in
from proofpress.owner.store import subjects
from proofpress.subject import RefusedError, Subject
from tests.support.commands import run

POLICY = b"""<policy_base><variable name="org"/>
  <policy_spec Id="own" subject="clinician" priv="read" path="//patient[@org=$org]"/>
  <policy_spec Id="night" subject="night nurse" priv="read" path="//rota"/>
</policy_base>"""
LIST = "name,roles,org\nZoë,clinician chief,north;south\nbob,night nurse,\n"
READ = {"Zoë": (("clinician", "chief"), {"org": ["north", "south"]}), "bob": (("night nurse",), {})}


@pytest.fixture
def owner(world):
    world.owner.set_policy(POLICY)
    world.owner.add(b'<w><patient org="north">N</patient><patient org="south">S</patient></w>', "w")
    return world.owner


def command(world, *arguments, **options):
    return run("owner", "--dir", world.folder / "owner", *arguments, **options)


def saved(world, text):
    (world.folder / "staff.csv").write_text(text, encoding="utf-8")
    return world.folder / "staff.csv"


def invited(owner):
    with owner._core.reading() as state:
        return {
            name: (each.roles, attributes_in(each.credentials)) for name, each in subjects.invited(state.db).items()
        }


def sees(world, name):
    return "".join(world.result(name, "w", "//patient/text()"))


def join(world, service, name, code):
    if not world.home(name).exists():
        Subject.create(world.home(name))
    world.client(name).join(service, code)


@pytest.mark.parametrize(
    "data",
    [
        LIST.encode("utf-8-sig").replace(b"\n", b"\r\n"),
        LIST.replace("\n", "\r").encode(),
        LIST.replace(",", "\t").encode("utf-16"),
        'sep=;\nname;roles;org\nZoë;clinician, chief;"north\nsouth"\nbob;night nurse;\n'.encode(),
        'Staff\n,,,\n Name , ROLE,Org,\nZoë\xa0, "clinician,chief",north; south,\n,,,\nbob,night nurse\n'.encode(),
        "org,role,name,role,org\nnorth,clinician,Zoë,chief,south\n,night nurse,bob,,\n".encode(),
    ],
)
def test_a_list_is_read_as_a_spreadsheet_saves_it(owner, data):
    assert list(owner.invite_csv(data)) == list(READ)
    assert invited(owner) == READ


def test_a_code_page_is_named_and_never_guessed(owner):
    with pytest.raises(InputError, match=r"line 2: byte 0xeb .* --encoding windows-1252"):
        owner.invite_csv(LIST.encode("cp1252"))
    owner.invite_csv(LIST.encode("cp1252"), encoding="windows-1252")
    assert invited(owner) == READ


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (",owner/owner.pub,", "row 3: the name is missing"),
        ("ann,owner/owner.pub,", "row 3: 'ann' is already in row 2"),
        ("аnn,owner/owner.pub,", "row 3: .* looks the same"),
        ("\nbob,nowhere.pub,", "row 4: cannot read .*nowhere.pub"),
        ("Exported in May", "row 3: .* is not divided into cells"),
        ("bob,,", "row 3: the key's file is missing"),
        ("bob,owner/owner.key,", "row 3: .* is a private key"),
        ("clinician,owner/owner.pub,", "row 3: 'clinician' is the name of a role"),
        ("bob,owner/owner.pub,clinician,chief", "row 3: 'chief' is in column 4, which has no heading"),
        ('bob,owner/owner.pub,"clinician\ncat,owner/owner.pub,', "row 3: .* quotation marks"),
    ],
)
def test_one_bad_row_is_named_and_nothing_is_done(world, owner, rows, message):
    staff = saved(world, f"name,key,roles\nann,owner/owner.pub,clinician\n{rows}\n")
    with pytest.raises(InputError, match=f"staff.csv, {message}"):
        owner.subscribe_csv(staff, world.folder / "out")
    assert owner.status().subjects == [] and not (world.folder / "out").exists()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no column is headed 'name'"),
        (b"ann,clinician\n", "no column is headed 'name'"),
        (b"name,Name\n", "two columns"),
        (b"name,key\n", "use `subscribe`"),
        (b"PK\x03\x04", "save the sheet as"),
    ],
)
def test_what_is_no_staff_list_is_refused(owner, data, message):
    with pytest.raises(InputError, match=message):
        owner.invite_csv(data)


def test_subscribing_again_from_an_edited_list(world, owner):
    for name in ("ann", "bob"):
        Subject.create(world.home(name), world.owner_key)
    rows = "name,key,roles,org\nann,subjects/ann/subject.pub,clinician,{}\nbob,subjects/bob/subject.pub,clinician,south"
    out = world.folder / "out"
    assert "2 subjects" in command(world, "subscribe", "--csv", saved(world, rows.format("north")), "--out", out).err
    for name in ("ann", "bob"):
        Subject(world.home(name)).enrol((out / f"{name}.enrolment").read_bytes())
    world.publish()
    assert (sees(world, "ann"), sees(world, "bob")) == ("N", "S")

    owner.revoke("bob")
    said = command(world, "subscribe", "--csv", saved(world, rows.format("south")), "--out", out).err
    assert "row 3: 'bob' is revoked, and stays so" in said
    world.publish()
    assert sees(world, "ann") == "S"
    with pytest.raises(RefusedError):
        sees(world, "bob")


def test_a_list_keeps_credentials_that_it_cannot_give(world, owner):
    owner.subscribe("ann", world.owner_key, credentials=[b"<locum/>"], attributes={"ward": "A"})
    owner.subscribe_csv(saved(world, "name,key,Cost centre\nann,owner/owner.pub,7"), world.folder / "out")
    with owner._core.reading() as state:
        credentials = subjects.subscriber_named(state.db, "ann").credentials
    assert b"<locum/>" in credentials[0] and attributes_in(credentials) == {"Cost-centre": ["7"]}


def test_inviting_again_keeps_the_codes_that_were_sent(world, owner):
    world.publish()
    service, rows = world.start_service(), "name,roles,org\nann,clinician,{0}\nbob,clinician,{0}\n"
    first = owner.invite_csv(rows.format("north").encode())
    join(world, service, "ann", first["ann"])
    second = owner.invite_csv(rows.format("south").encode())
    assert list(second) == ["bob"]
    join(world, service, "bob", first["bob"])
    assert (sees(world, "ann"), sees(world, "bob")) == ("N", "S")  # the change to ann is a draft
    with pytest.raises(RefusedError):
        join(world, service, "thief", second["bob"])
    world.publish()
    assert sees(world, "ann") == "S"


def test_any_name_gets_a_file_of_its_own_inside_the_folder(world, owner):
    names = ["../up", "a/b", "a%2Fb", "Jane", "jane", "é" * 255, ".hidden"]
    staff = saved(world, "name,key\n" + "".join(f"{name},owner/owner.pub\n" for name in names))
    files = owner.subscribe_csv(staff, world.folder / "out")
    assert list(files) == names and set(files.values()) == set((world.folder / "out").iterdir())
    assert len({file.name.lower() for file in files.values()}) == len(names)
    assert all(f'subject="{name}"' in file.read_text(encoding="utf-8") for name, file in files.items())


def test_printed_names_stay_text_in_a_spreadsheet_and_are_read_back(world, owner):
    printed = command(world, "invite", "--csv", "-", stdin=b'name\n=1+1\n+44\n@a\n"Ito, R"\n').out
    assert [row[0] for row in csv.reader(io.StringIO(printed))] == ["name", "'=1+1", "'+44", "'@a", "Ito, R"]
    assert list(owner.invite_csv(printed.encode())) == ["=1+1", "+44", "@a", "Ito, R"]


def test_the_commands_take_attributes_or_a_list_but_not_both(world, owner):
    command(world, "invite", "ann", "--attribute", "org=north", "--attribute", "org=a=b")
    assert invited(owner) == {"ann": ((), {"org": ["north", "a=b"]})}
    command(world, "invite", "ann", "--attribute", "org", status=2)
    command(world, "invite", "--csv", "staff.csv", "--role", "clinician", status=2)
    command(world, "subscribe", "ann", "--out", "ann.enrolment", status=2)
    command(world, "invite", status=2)
