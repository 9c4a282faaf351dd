"""What a query costs on a site, and the kinds of query that need no code of a site's own."""

import pytest

from proofpress.common import limits
from proofpress.scripts.bench import registry
from proofpress.subject import verify
from tests.services.tools import xupdate
from tests.sites.clinic import as_reader
from tests.support.commands import run
from tests.support.world import parse

pytestmark = pytest.mark.slow

SOURCE = "".join(registry.generate(150_000)).encode()


def fetched(world, xpath):
    """Checks the result, and gives the bytes of the files that it took, with none of them cached."""
    with world.anonymous() as client:
        answer = client.query("doc.xml", xpath)
    assert answer.result == parse(SOURCE).xpath(xpath)
    return sum(answer.cost.values())


def test_narrow_plans_fetch_few_files_and_a_change_writes_few(world):
    world.serve(SOURCE, b'<policy_base><policy_spec Id="all" to="everyone" priv="read" path="/"/></policy_base>')
    whole, ranged = fetched(world, "string(/)"), "//patient[address/postcode > 99700]/@id"
    world.owner.add_index("postcode")
    world.publish()
    for xpath in ("//patient[@id='p000100']/name/text()", "count(//patient)", "/registry/patient[last()]/@id", ranged):
        assert fetched(world, xpath) < whole / 2, xpath
    assert world.client("reader").query("doc.xml", "1").version == 1  # an index changes no view

    before = as_reader(world, "reader").open_everything().opened
    world.owner.update("doc.xml", xupdate("update", "//patient[100]/name", "Changed"))
    assert world.publish().deliveries[0].bytes_sent < 200 * limits.KB
    after = as_reader(world, "reader").open_everything().opened
    assert len(after.keys() - before.keys()) < len(after) / 4


def test_many_documents_together(world, tmp_path):
    world.owner.set_policy(
        b'<policy_base><policy_spec Id="open" to="everyone" priv="read" path="/invoice[@open]"/>'
        b'<policy_spec Id="own" to="subscribers" priv="read" path="/invoice[@for=$USER]"/></policy_base>'
    )
    for number in range(100):
        marks = ['open=""', 'for="ann"', 'for="bob"', 'open="" for="ann"'][number % 4]
        world.owner.add(f"<invoice {marks}><total>{number}</total></invoice>".encode(), f"invoices/{number:03}")
    world.subscribe("ann")
    world.publish()
    total, saved = "sum(/collection/document/invoice/total)", tmp_path / "reply.xml"
    anns = [number for number in range(100) if number % 4 != 2]
    assert world.client("ann").query_together("invoices/*", total, save=saved).result == sum(anns)
    assert verify(saved, world.owner_key).result == sum(anns)
    assert [path for _, path in world.host.requests].count("/site.xml") <= 2
    assert [each.result for each in world.client("ann").query_all("invoices/*", "number(//total)")] == anns
    anonymous = run("subject", "query", world.url, "invoices/*", total, "--together", "--owner-key", world.owner_key)
    assert anonymous.out == f"{sum(number for number in anns if number % 4 != 1)}\n"
