"""Queries across documents against lxml on the naive views, over random documents, policies and queries."""

from xml.sax.saxutils import quoteattr

import pytest

from proofpress.common.xpath.query import compile_query
from proofpress.common.xpath.results import to_plain
from proofpress.owner.policy.parse import parse_policy
from proofpress.subject import verify
from tests.support.generators import random_document, random_policy
from tests.support.naive import naive_view
from tests.support.queries import QueryMaker
from tests.support.results import comparable
from tests.support.world import parse
from tests.system.test_properties import SEEDS, rng, subscribe_all  # noqa: F401 (a fixture)

pytestmark = pytest.mark.slow

IDS = ["doc.xml", 'é/"&<.xml', "doc2.xml", "Doc.xml"]
AT_THE_WRAPPERS = [
    "document/@id",
    "count(//*)",
    "//*[@id='doc.xml']",
    "document[@id='doc2.xml']/*/*",
    "document[last()]/*",
    "(//*)[3]",
    "document/*[1]/*[last()]",
    "//document//*[2]",
    "document/comment()",
    "string(/)",
]


def collection(views):
    members = (
        f"<document id={quoteattr(name)}>{to_plain([parse(views[name])])[0]}</document>" for name in sorted(views)
    )
    return parse(f"<collection>{''.join(members)}</collection>".encode())


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 3])
def test_a_query_across_documents_equals_lxml_on_the_naive_views(world, rng, tmp_path):  # noqa: F811
    subjects, policy = subscribe_all(world, rng), random_policy(rng)
    sources = {name: random_document(rng, rng.choice([5, 12, 60])) for name in IDS}
    world.owner.set_policy(policy)
    for name, source in sources.items():
        world.owner.add(source, name)
    world.publish()
    base = parse_policy(parse(policy), "policy")
    for subject in subjects:
        views = {name: naive_view(source, policy, *subject, document_id=name) for name, source in sources.items()}
        tree, client = collection({name: view for name, view in views.items() if view}), world.client(subject[0])
        maker = QueryMaker(rng, tree)
        for xpath, namespaces in [
            *(maker.query() for _ in range(8)),
            *((x, {}) for x in rng.sample(AT_THE_WRAPPERS, 2)),
        ]:
            if any(base.is_searchable(name) for name, _ in compile_query(xpath, namespaces=namespaces).searches):
                continue  # lxml cannot match an attribute that is not there
            expected = comparable(tree.xpath(xpath, namespaces=namespaces))
            save = rng.choice([None, tmp_path / "reply.xml"])
            answer = client.query_together("*", xpath, namespaces=namespaces, save=save)
            assert comparable(answer.result) == expected, xpath
            assert not save or comparable(verify(save, world.owner_key).result) == expected, xpath
