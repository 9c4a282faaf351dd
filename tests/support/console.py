"""The owner's console on a real socket, in a thread of this process."""

import json
from dataclasses import dataclass
from http.client import HTTPConnection
from urllib.parse import urlencode

from proofpress.common.web.options import ServerOptions
from proofpress.common.web.server import running
from proofpress.owner.console.app import make_app

TOKEN = "a-token-for-tests"


@dataclass(frozen=True)
class Console:
    url: str
    token: str = TOKEN

    @property
    def address(self):
        return f"{self.url}/#token={self.token}"

    def request(self, method, path, body=None, **headers):
        """Gives the status, the headers and the body."""
        connection = HTTPConnection(self.url.removeprefix("http://"), timeout=60)
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.headers, response.read()
        finally:
            connection.close()

    def call(self, name, status=200, **fields):
        got, _, body = self.request(
            "POST", f"/api/{name}", urlencode(fields, doseq=True), Authorization=f"Bearer {self.token}"
        )
        assert got == status, body
        return json.loads(body)


def start_console(world):
    owner = world.owner
    return Console(world.stack.enter_context(running(lambda: make_app(owner._core, TOKEN), ServerOptions())))


_HOSPITAL = b"""<hospital>
  <patient org="north"><name>Ada Okafor</name><diagnosis>asthma</diagnosis><address>4 Mill Lane</address></patient>
  <patient org="south"><name>Ben Ito</name><diagnosis>fracture</diagnosis><address>19 Quay Street</address></patient>
  <patient org="north"><name>Cora Weiss</name><diagnosis>migraine</diagnosis><address>7 Elm Row</address></patient>
  <payroll><salary of="c1">61000</salary><salary of="c2">58000</salary></payroll>
</hospital>"""
_HOSPITAL_POLICY = b"""<policy_base>
  <variable name="org"/>
  <policy_spec Id="own-org" subject="clinician" priv="read" path="//patient[@org=$org]"/>
  <policy_spec Id="front-desk" subject="clerk" priv="read" path="//patient"/>
  <policy_spec Id="masked" subject="clerk" priv="read" sign="-" path="//diagnosis/text()"/>
  <policy_spec Id="known" subject="clerk" priv="position" path="//diagnosis/text()"/>
  <policy_spec Id="salaries" subject="payroll" priv="read" path="//salary"/>
  <expect Id="pay" hidden="//salary" except="payroll"/>
  <expect Id="names" readable="//patient/name" subject="clerk"/>
</policy_base>"""


def with_hospital(world):
    """A published policy with roles, a variable and expectations, and its console."""
    world.owner.set_policy(_HOSPITAL_POLICY)
    world.owner.add(_HOSPITAL, "hospital.xml")
    for number, org in enumerate(["north"] * 3 + ["south"] * 2 + ["east", "west"], 1):
        world.subscribe(f"c{number}", ["clinician"], [f"<attributes><org>{org}</org></attributes>".encode()])
    for name, role in {"d1": "clerk", "d2": "clerk", "pat": "payroll"}.items():
        world.subscribe(name, [role])
    world.publish()
    return start_console(world)
