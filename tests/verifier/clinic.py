"""A small clinic with a past, which uses every part of the format: what the lies are told about."""

import shutil
from functools import cache, cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from proofpress.common.proof.keychain import check_keychain
from proofpress.common.system import keys
from proofpress.common.xml import wire
from proofpress.subject import Client
from tests.support.liar import Forgery, ask, ask_and_save
from tests.support.world import World
from tests.verifier.pharmacy import Pharmacy

CLINIC = "clinic.xml"
NAMESPACES = {"c": "urn:codes"}

POLICY = b"""<policy_base xmlns:c="urn:codes" conflicts="last" searchable="ssn">
  <role name="doctor" isa="staff"/>
  <role name="nurse" isa="staff"/>
  <policy_spec Id="staff" subject="staff" target="[cr]*" priv="read" path="/"/>
  <policy_spec Id="notes" subject="nurse" priv="read" sign="-"
               path="//note | //@ssn | //c:diagnosis/text() | //@grade | /comment() | /processing-instruction()"/>
  <policy_spec Id="ranks" subject="nurse" priv="read" sign="-" prop="node" path="//team/*"/>
  <policy_spec Id="masks" subject="nurse" priv="position" prop="node"
               path="//c:diagnosis/text() | //team/* | //@grade | /comment() | /processing-instruction()"/>
  <policy_spec Id="own" subject="patient" priv="read" path="//patient[@id = $USER]"/>
  <policy_spec Id="numbers" subject="patient" priv="read" sign="-" path="//@ssn"/>
  <policy_spec Id="board" subject="doctor" target="board.xml" priv="read" path="/"/>
</policy_base>"""

_PATIENTS = [
    ("Ada", "east", "E11", "diabetes"),
    ("Ben", "west", "J45", "asthma"),
    ("Cy", "east", "M10", "gout"),
    ("Dee", "north", "E11", "diabetes"),
    ("Eli", "west", "J10", "flu"),
    ("Fay", "south", "J10", "flu"),
    ("Gus", "north", "K35", "appendicitis"),
    ("Hal", "west", "J45", "asthma"),
]

_SHIFTS = "".join(f'<shift by="{name}">night</shift>' for name in [*map(str, range(33)), "reader"])
_ROSTER = f"<roster>{_SHIFTS}</roster>".encode()
_ROSTER_POLICY = b"""<policy_base>
  <policy_spec Id="all" subject="reader" priv="read" path="/"/>
  <policy_spec Id="own" subject="reader" priv="read" path="//shift[@by = $USER]"/>
</policy_base>"""


def source(third_diagnosis="gout"):
    patients = "".join(
        f'<patient id="p{n}" ward="{ward}" ssn="{n}00"><name>{name}</name>'
        f'<c:diagnosis c:code="{code}">{third_diagnosis if n == 3 else diagnosis}</c:diagnosis>'
        f"<note>seen {n} times</note></patient>"
        for n, (name, ward, code, diagnosis) in enumerate(_PATIENTS, 1)
    )
    team = '<team><surgeon grade="9">Ivy</surgeon><porter grade="2">Jo</porter></team>'
    rooms = '<c:rooms xmlns="urn:rooms"><room>1 &amp; ż</room><note xmlns="">damp</note></c:rooms>'
    return f'<?sort name?><!--roll--><clinic xmlns:c="urn:codes">{patients}{team}{rooms}</clinic>'.encode()


class Clinic:
    """Three publishers, each left at one moment: `before_rotation`, `stale`, and the world's own, which is current.

    Since `stale`, p3's diagnosis has changed, nina has been a nurse and no doctor, olaf has been revoked,
    and there has been a rota. The subjects have seen no checkpoint, and pin the first key.
    """

    def __init__(self, world):
        self.world, owner = world, world.owner
        self.before_rotation, self.stale = world.start_publisher("first"), world.start_publisher("second")
        owner.set_policy(POLICY)
        owner.add(source("sprain"), CLINIC)
        owner.add(b"<board><pay>90</pay></board>", "board.xml")
        for role, names in (("doctor", "dora nina"), ("nurse", "olaf"), ("patient", "p3 p4 p9")):
            for name in names.split():
                world.subscribe(name, [role])
        owner.publish(self.before_rotation)
        self.retired_key = keys.read_private_key(world.folder / "owner" / "owner.key", None)
        owner.rotate_key()
        owner.publish(self.stale)
        owner.add(source(), CLINIC)
        owner.add(b"<rota><day>Monday</day></rota>", "rota.xml")
        owner.subscribe("nina", world.home("nina") / "subject.pub", roles=["nurse"])
        owner.revoke("olaf")
        world.publish()
        self.ask, self.together = cache(self._ask), cache(self._together)
        trust = wire.parse(self.ask("dora").reply)[0]
        self.keys, self.sequence = check_keychain(trust[0]), int(trust[1].get("sequence"))

    @cached_property
    def pharmacy(self):
        return Pharmacy(self.world.stack.enter_context(World(self.world.folder / "pharmacy")))

    @cached_property
    def _roster(self):
        world = self.world.stack.enter_context(World(self.world.folder / "roster"))
        world.serve(_ROSTER, _ROSTER_POLICY)
        return world

    def ask_roster(self, xpath="/"):
        """With likes. Its reader sees every shift, and has a trail to the last."""
        return ask(self._roster, "reader", "doc.xml", xpath, shapes=True)

    def _ask(self, name, xpath="/", document=CLINIC, url=None, shapes=False):
        return ask(self.world, name, document, xpath, url=url, shapes=shapes, namespaces=NAMESPACES)

    def reply(self, *arguments, **options):
        return Forgery(self.ask(*arguments, **options))

    def listing(self, name, url=None):
        return Forgery(self.ask(name, document=None, url=url))

    def saved(self, name, xpath, url=None):
        return ask_and_save(self.world, name, CLINIC, xpath, url=url, namespaces=NAMESPACES)

    def _together(self, name, glob, xpath, url=None):
        """A saved reply. It is asked from a copy of the subject's folder, so the real one sees no checkpoint."""
        with TemporaryDirectory() as folder:
            home, file = shutil.copytree(self.world.home(name), f"{folder}/home"), Path(folder) / "reply.xml"
            with Client.open(home, url or self.world.url) as client:
                client.query_together(glob, xpath, save=file, namespaces=NAMESPACES)
            return self.saved(name, "/").but(reply=file.read_bytes())
