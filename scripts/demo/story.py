"""The annual report of Bertino et al., through an honest publisher, a dishonest one, and a site."""

import textwrap
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from ...common.xpath.results import to_plain
from ...owner import Owner
from ...publisher import Publisher, ServerOptions
from ...subject import Client, Subject, VerificationError
from .host import files_in, hosting
from .liar import Liar, alter_value, drop_last_fund

_FILES = Path(__file__).parent
_DOCUMENT = "annual_report.xml"
_PROFESSORS, _SECRETARY = ("dico-professor", "eed-professor"), "eed-junior-secretary"
_PATENT, _FUNDS = "//Patent[@Dept='DICO']", "//Asset[@Dept='EED']/Funds/*"
_SECRETS = ("275000", "Patent", _SECRETARY)

YOUR_TURN = """\
echo '<policy_base><policy_spec Id="all" subject="me" priv="read" path="/"/></policy_base>' > policy.xml
proofpress owner --dir owner init
proofpress owner --dir owner policy set policy.xml
proofpress owner --dir owner add yours.xml
proofpress publisher --dir publisher serve --owner-key owner/owner.pub --port 8470 --quiet &
proofpress subject --dir me init --owner-key owner/owner.pub
proofpress owner --dir owner subscribe me --key me/subject.pub --out me.enrolment
proofpress subject --dir me enrol me.enrolment
proofpress owner --dir owner publish http://127.0.0.1:8470
proofpress subject --dir me query http://127.0.0.1:8470 yours.xml 'count(//*)'
"""


def tell(show: Callable[[str], None]) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="proofpress-demo-")))
        owner = stack.enter_context(Owner.create(folder / "owner"))
        owner_key, liar = folder / "owner" / "owner.pub", Liar()
        dishonest = stack.enter_context(liar.running())
        publisher = Publisher(folder / "publisher", owner_key)
        honest = liar.source = stack.enter_context(publisher.running(ServerOptions(public_urls=(dishonest,))))

        def ask(name: str, url: str, xpath: str) -> None:
            with Client.open(folder / name, url) as client:
                try:
                    answer = client.query(_DOCUMENT, xpath)
                except VerificationError as error:
                    show(f"   {name} rejects the reply as {error.kind}:\n     {error}")
                else:
                    show(f"   {name} gets, verified as authentic, complete and fresh:")
                    show(textwrap.indent("\n".join(_laid_out(xml) for xml in to_plain(answer.result)), "     "))

        owner.set_policy(_FILES / "policy.xml")
        owner.add(_FILES / _DOCUMENT)
        for name in (*_PROFESSORS, _SECRETARY):
            subject = Subject.create(folder / name, owner_key)
            subject.enrol(owner.subscribe(name, folder / name / "subject.pub", credentials=[_FILES / f"{name}.xml"]))
        (delivery,) = owner.publish(honest).deliveries
        if delivery.error:
            raise delivery.error
        show("1. A university signs its annual report under an access policy, and hands it to a publisher.")
        show(f"   {delivery.bytes_sent:,} bytes went to {honest}. The publisher has no key that can sign.")

        show(f"\n2. Two professors ask it for {_PATENT}, and the policy gives each a different answer.")
        for name in _PROFESSORS:
            ask(name, honest, _PATENT)

        show(f"\n3. A secretary asks it for {_FUNDS}.")
        ask(_SECRETARY, honest, _FUNDS)

        show(f"\n4. She asks a dishonest publisher, {dishonest}, which turns 275000 into 975000.")
        liar.lie = alter_value
        ask(_SECRETARY, dishonest, _FUNDS)

        show("\n5. It tries leaving out the second Fund. All that it sends is the owner's, and the signature holds.")
        liar.lie = drop_last_fund
        ask(_SECRETARY, dishonest, _FUNDS)

        # A site cannot offer a search on an attribute that its reader may not see.
        owner.set_policy((_FILES / "policy.xml").read_bytes().replace(b' searchable="Dept"', b""))
        for delivery in owner.publish(sites=[folder / "www"]).deliveries:
            if delivery.error:
                raise delivery.error
        site, files = stack.enter_context(hosting(folder / "www")), files_in(folder / "www")
        show("\n6. A publisher can read the report. So the university writes a site: encrypted files for any web host.")
        show(f"   The host, {site}, has {len(files)} files that it cannot decrypt. It searches them:")
        for secret in _SECRETS:
            show(f"     {secret} is in {sum(secret.encode() in file for file in files)} of them")
        show("   The secretary asks the same host for //Fund.")
        ask(_SECRETARY, site, "//Fund")

    show("\nTo do the same with your own file, yours.xml:\n")
    show(textwrap.indent(YOUR_TURN.rstrip(), "   "))


def _laid_out(xml: str) -> str:
    """Hidden nodes leave their indentation behind, which is part of the answer but no help in reading it."""
    first, *rest = (line for line in xml.splitlines() if line.strip())
    return "\n".join([first, textwrap.dedent("\n".join(rest))]).rstrip()
