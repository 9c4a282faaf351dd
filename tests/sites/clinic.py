"""A clinic with one of each kind of reader, published as a site."""

from proofpress.subject.state import SubjectFolder
from tests.sites.reference_reader import ReferenceReader
from tests.support.naive import naive_view

DOCUMENT = "clinic/registry.xml"
POLICY = b"""<policy_base xmlns:c="urn:clinic">
  <policy_spec Id="notices-for-all" to="everyone" priv="read" path="//c:notice"/>
  <policy_spec Id="doctors-rule" subject="doctor" priv="rw" path="/"/>
  <policy_spec Id="clerks-rule" subject="clerk" priv="rw" target="clinic/registry.xml" path="/c:registry"/>
  <policy_spec Id="no-findings" subject="clerk" priv="rw" sign="-" path="//c:diagnosis | //c:patient/@ward"/>
  <policy_spec Id="ward-shape" subject="clerk" priv="position" path="//c:patient/@ward"/>
  <policy_spec Id="ward-rule" subject="nurse" priv="read" path="//c:patient[@ward='ward-1']"/>
  <policy_spec Id="own-record" subject="patient" priv="read" path="//c:patient[@id=$USER]"/>
  <policy_spec Id="audit-rule" subject="auditor" priv="read" path="//c:patient[@ward='ward-2']"/>
  <policy_spec Id="and-oneself" subject="auditor" priv="read" path="//c:patient[@id=$USER]"/>
</policy_base>"""
ROLES = {
    "doctor-dana": "doctor",
    "doctor-dora": "doctor",
    "clerk-carl": "clerk",
    "nurse-nina": "nurse",
    "patient-001": "patient",
    "patient-002": "auditor",  # whose own record is in its audience's view anyway
    "patient-003": "auditor",
    "patient-none": "patient",
}
ROTA = b'<rota><shift who="doctor-dana">night-shift</shift></rota>'


def registry(patients=80):
    records = "".join(
        f'\n  <patient id="patient-{i:03}" ward="ward-{i % 5}"><name>Surname {i} &amp; é</name>'
        f'<diagnosis x:code="code-{i % 7}">Condition {i} {"of some length " * 8}</diagnosis></patient>'
        for i in range(patients)
    )
    return (
        '<?audit yearly?><registry xmlns="urn:clinic" xmlns:x="urn:codes" since="19&#9;99">'
        f'<notice>Closed on <x:day xmlns="urn:days"><sunday/></x:day></notice><!--wards-->{records}\n</registry>'
    ).encode()


def open_clinic(world):
    world.owner.set_policy(POLICY)
    world.owner.add(registry(), DOCUMENT)
    world.owner.add(ROTA, "clinic/rota.xml")
    for name, role in ROLES.items():
        world.subscribe(name, [role])
    world.publish()
    return world


def expected_view(world, name, role=None):
    return naive_view(world.owner.export(DOCUMENT), world.owner.policy(), name, [role or ROLES[name]], [], DOCUMENT)


def setting(path, value):
    return (
        '<xupdate:modifications version="1.0" xmlns:xupdate="http://www.xmldb.org/xupdate" xmlns:c="urn:clinic">'
        f'<xupdate:update select="{path}">{value}</xupdate:update></xupdate:modifications>'
    ).encode()


def of_patient(number, part):
    return f"//c:patient[@id='patient-{number:03}']/{part}"


def seed_of(world, name):
    return SubjectFolder(world.home(name), None).key.private_bytes_raw()


def as_reader(world, name, files=None):
    """The reference reader, with a subject's keys."""
    token = SubjectFolder(world.home(name), None).trust().token
    return ReferenceReader(files or world.files()).enter(token, seed_of(world, name))
