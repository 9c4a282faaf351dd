"""`owner reader`, and the module that it writes, in Node."""

import json
import os
import shutil
import subprocess

import pytest
from lxml import etree, html

from proofpress.owner import InputError, Owner
from tests.support.data import REPOSITORY
from tests.support.sites import SiteWorld
from tests.support.world import canonical

pytestmark = pytest.mark.slow

VECTORS = REPOSITORY / "tests" / "vectors" / "sites"
PUBLIC = b'<policy_base><policy_spec Id="all" to="everyone" priv="read" path="/"/></policy_base>'
READ_ALL = """
import { readFileSync } from "node:fs";
import { Site } from "./proofpress.mjs";
const site = new Site(process.argv[2], readFileSync(process.argv[3], "utf8"));
const { documents } = await site.list();
console.log(JSON.stringify(await Promise.all(documents.map((id) => site.read(id)))));
"""


def node(*arguments, **variables):
    if shutil.which("node") is None:
        pytest.skip("the module's tests need node on PATH")
    done = subprocess.run(["node", *arguments], env=os.environ | variables, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def owner(tmp_path):
    with Owner.create(tmp_path / "owner") as made:
        yield made


def test_the_vectors_and_lying_hosts(owner, tmp_path):
    owner.write_reader(tmp_path, site_url="https://site.example")
    module = (tmp_path / "proofpress.mjs").as_uri()
    node(REPOSITORY / "tests/reader/site.test.js", PROOFPRESS_MODULE=module, PROOFPRESS_VIEWS=str(tmp_path))
    vectors = json.loads((VECTORS / "manifest.json").read_bytes())["vectors"]
    views = {name: vector["expect"]["view"] for name, vector in vectors.items() if "view" in vector["expect"]}
    assert views
    for name, view in views.items():
        assert etree.tostring(etree.parse(tmp_path / name), method="c14n") == (VECTORS / view).read_bytes(), name


def test_node_reads_what_the_owner_added(tmp_path):
    wide = "".join(
        f'<p:row xmlns="urn:d{i % 2}" n="{i}&#10;&quot;"><v xmlns=""/>\ufeff&#13;{i}</p:row>' for i in range(900)
    )
    documents = {
        "wide": f'<?a b?><r xmlns="urn:r" xmlns:p="urn:p">\ufeff{wide}</r><!--end-->',
        "deep": "<a>" * 1500 + "]]&gt;" + "</a>" * 1500,
        "\U0001f600 <&\"'>": "<r/>",
        "\uff21": "<r/>",
        **{f"many/{i}": f"<r>{i}</r>" for i in range(40)},
    }
    with SiteWorld(tmp_path) as world:
        world.owner.set_policy(PUBLIC)
        for name, xml in documents.items():
            world.owner.add(xml.encode(), name)
        world.publish()
        world.owner.write_reader(tmp_path / "reader", site_url=world.url)
        (tmp_path / "reader" / "read.mjs").write_text(READ_ALL)
        answers = json.loads(node(tmp_path / "reader" / "read.mjs", world.url, world.owner_key))
        assert {answer["owner"] for answer in answers} == {world.owner.status().key}
    parser = etree.XMLParser(huge_tree=True)
    assert [(answer["document"], canonical(etree.XML(answer["xml"], parser).getroottree())) for answer in answers] == [
        (name, canonical(etree.XML(documents[name], parser).getroottree())) for name in sorted(documents)
    ]


def test_the_page_may_reach_only_the_site_and_the_service(owner, tmp_path):
    site = "https://Site.example:443/a/</script>$script/site.xml"
    page = html.parse(owner.write_reader(tmp_path / "out", site_url=site, service_url="http://localhost:8/"))
    assert "; connect-src https://site.example http://localhost:8;" in page.xpath(
        "string(//meta[@http-equiv]/@content)"
    )
    settings = json.loads(page.xpath("string(//*[@id='settings'])"))
    assert settings["site"] == "https://site.example/a/%3C/script%3E$script"
    assert settings["owner"] in owner.key_chain().decode()


@pytest.mark.parametrize("url", ["www", "s3://bucket", "https://a;script-src", "https://[::1]", "https://a?b"])
def test_a_url_that_a_page_cannot_use_is_refused(owner, tmp_path, url):
    with pytest.raises(InputError, match=r"not a server's URL|cannot name the host"):
        owner.write_reader(tmp_path / "out", site_url=url)
    assert not (tmp_path / "out").exists()


def test_the_reader_is_not_written_into_a_site(owner, tmp_path):
    (tmp_path / "site.xml").touch()
    with pytest.raises(InputError, match="holds a site"):
        owner.write_reader(tmp_path, site_url="https://site.example")
