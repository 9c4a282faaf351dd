"""Sites on real servers, owners that are killed while they write, and subjects from the release."""

import re
import shutil
import subprocess
from itertools import count

import boto3
import pytest
from moto.server import ThreadedMotoServer

from proofpress.common import limits
from proofpress.owner import Owner
from proofpress.subject import RevokedError, TransportError
from tests.released.conftest import release, released_files  # noqa: F401
from tests.services import doomed
from tests.services.tools import eventually, free_port, numbered
from tests.sites.clinic import DOCUMENT, as_reader, expected_view, of_patient, setting
from tests.support.data import REPOSITORY
from tests.support.sites import serving
from tests.support.world import canonical

pytestmark = pytest.mark.slow


def whole_view(client):
    return canonical(client.query(DOCUMENT, "/").result[0])


def test_a_kill_at_any_step_leaves_a_site_that_reads_whole(world, tmp_path):
    world.serve(numbered(1))
    world.owner.add(numbered(2), "doc.xml")
    world.owner.publish(publisher := world.start_publisher("beside"))  # so that the steps left are the site's
    world.owner.forget_publisher(publisher)
    world.owner.close()
    folders, seen = (world.folder / "owner", world.site), set()
    for folder in folders:
        shutil.copytree(folder, tmp_path / "start" / folder.name)
    for step in count():
        killed = doomed.was_killed(doomed.start(step, "owner", "--dir", folders[0], "publish"))
        seen.add(view := as_reader(world, "reader").open_everything().view("doc.xml").encode())
        assert view in (numbered(1), numbered(2))
        if not killed:
            break
        with Owner.open(folders[0]) as owner:
            assert owner.publish().deliveries[0].error is None
        assert as_reader(world, "reader").open_everything().view("doc.xml").encode() == numbered(2)
        for folder in folders:
            shutil.rmtree(folder)
            shutil.copytree(tmp_path / "start" / folder.name, folder)
    assert len(seen) == 2 and step > 15


@pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")
def test_nginx_serves_a_site_as_the_manual_sets_it_up(clinic, tmp_path):
    port = free_port()
    locations = (REPOSITORY / "docs" / "sites.md").read_text().partition("```nginx")[2].partition("```")[0]
    temporary = "".join(f"{kind}_temp_path tmp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (tmp_path / "nginx.conf").write_text(
        f"master_process off; pid nginx.pid; events {{}} http {{ {temporary} access_log access.log; "
        f"gzip on; gzip_types *; server {{ listen 127.0.0.1:{port}; root {clinic.site}; {locations} }} }}"
    )
    url = f"http://127.0.0.1:{port}"
    with subprocess.Popen(
        ["nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "error.log", "-g", "daemon off;"]
    ) as nginx:
        try:
            eventually((tmp_path / "nginx.pid").exists)
            client = clinic.open_client("clerk-carl", url)
            for name in ("Married", "Divorced"):
                assert whole_view(client) == canonical(expected_view(clinic, "clerk-carl"))
                clinic.owner.update(DOCUMENT, setting(of_patient(41, "c:name"), name))
                clinic.publish()
            with pytest.raises(TransportError, match="not a Proofpress site or publisher"):
                clinic.open_client("clerk-carl", url + "/elsewhere").documents()
        finally:
            nginx.terminate()


@pytest.fixture
def s3(monkeypatch, tmp_path):
    """An S3 server on loopback. The credentials are dummies, and no others are looked for."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = "http://{}:{}".format(*server.get_host_and_port())
    settings = {
        "ENDPOINT_URL": url,
        "ENDPOINT_URL_S3": url,
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": "dummy",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": str(tmp_path / "none"),
        "SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
    }
    for name, value in settings.items():
        monkeypatch.setenv("AWS_" + name, value)
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    yield url, boto3.Session().client("s3", endpoint_url=url)
    server.stop()


def test_a_bucket_takes_a_site(clinic, s3, monkeypatch):
    (url, bucket), place = s3, "s3://clinic/public/site"
    with pytest.raises(TransportError, match="bucket does not exist"):
        clinic.owner.publish(sites=[place])
    bucket.create_bucket(Bucket="clinic")
    statement = '{"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::clinic/*"}'
    bucket.put_bucket_policy(Bucket="clinic", Policy=f'{{"Version": "2012-10-17", "Statement": [{statement}]}}')
    monkeypatch.setattr(limits, "SITE_KEEP_SECONDS", 0)
    client = clinic.open_client("clerk-carl", f"{url}/clinic/public/site")
    for name, sites in (("Married", [place + "/"]), ("Divorced", [])):
        clinic.owner.update(DOCUMENT, setting(of_patient(41, "c:name"), name))
        assert not any(delivery.error for delivery in clinic.owner.publish(sites=sites).deliveries)
        assert whole_view(client) == canonical(expected_view(clinic, "clerk-carl"))
    keys = {each["Key"] for each in bucket.list_objects_v2(Bucket="clinic")["Contents"]}
    assert keys == {f"public/site/{path}" for path in clinic.files()}
    assert [bucket.head_object(Bucket="clinic", Key=key)["CacheControl"] for key in (min(keys), max(keys))] == [
        "public, max-age=31536000, immutable",
        "no-cache",
    ]
    clinic.owner.forget_publisher(place)
    assert [each.url for each in clinic.owner.status().publishers] == [str(clinic.site)]


def test_subjects_of_the_release_read_a_site_with_the_folders_that_they_have(release, tmp_path):  # noqa: F811
    release.owner.set_policy(re.sub(rb' searchable="[^"]*"', b"", release.owner.policy()))
    assert release.owner.publish(sites=[tmp_path / "www"]).deliveries[0].error is None
    with serving(tmp_path / "www") as host:
        for name in ("doctor1", "clerk1", "p3"):
            (tree,) = release.client(name, host.url).query("clinic.xml", "/").result
            assert canonical(tree) == canonical(release.owner.view("clinic.xml", name))
        with pytest.raises(RevokedError):
            release.client("leaver", host.url).documents()
