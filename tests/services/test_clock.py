"""The owner's clock goes wrong, and the life of its checkpoints changes."""

import json
import time
from contextlib import suppress
from types import SimpleNamespace

import pytest

from proofpress.common.errors import ExpiredError
from proofpress.common.web import requests
from proofpress.owner.publishing import checkpoints
from proofpress.owner.service import app
from tests.services.tools import eventually, is_healthy, numbered, publisher_process, send
from tests.support.commands import run

pytestmark = pytest.mark.slow

MONTH = 30 * 24 * 3600


@pytest.fixture
def clock(monkeypatch):
    """The owner's clock, which is `ahead` by some seconds."""
    made = SimpleNamespace(ahead=0, time=lambda: time.time() + made.ahead)
    for module in (app, checkpoints, requests):
        monkeypatch.setattr(module, "time", made)
    monkeypatch.setattr(app, "_TICK_SECONDS", 0.05)
    return made


def trouble_at(url):
    status, body = send(url, "/healthz")
    return json.loads(body)["message"] if status == 503 else ""


def test_the_service_shows_a_clock_jump_and_recovers_from_it(world, clock):
    world.serve(numbered(1))
    with publisher_process(world) as publisher:
        world.owner.forget_publisher(world.url)
        world.owner.publish(publisher.url)
        service, client = world.start_service(), world.open_client("reader", publisher.url)

        def is_served_a_newer_checkpoint():
            with suppress(ExpiredError):
                return client.query("doc.xml", "count(//v)").checkpoint > during

        for jump in (MONTH, -MONTH):
            assert is_healthy(service)
            clock.ahead = jump
            eventually(lambda: "every publisher says that this clock" in trouble_at(service))
            during, clock.ahead = world.owner.status().checkpoint, 0
            eventually(is_served_a_newer_checkpoint)
            eventually(lambda: is_healthy(service))


@pytest.mark.parametrize(("ahead", "words"), [(-MONTH, "dated in the future"), (MONTH, "has expired")])
def test_a_checkpoint_that_subjects_refuse_is_trouble_until_it_is_renewed(world, clock, monkeypatch, ahead, words):
    world.serve(numbered(1))
    monkeypatch.setattr(app._Service, "renew", lambda _service: None)
    service, clock.ahead = world.start_service(), ahead
    assert words in trouble_at(service)
    assert b"proofpress_owner_checkpoint 1\n" in send(service, "/metrics")[1]


def test_publish_warns_when_it_lengthens_the_life_unasked(world):
    def publish(*options):
        return run("owner", "--dir", world.folder / "owner", "publish", *options).err

    assert world.serve(numbered(1)).warnings == []
    assert "--valid-for" not in publish("--valid-for", "90m")
    assert "valid for 7d, and the last was for only 90m" in publish()
    for options in ((), ("--valid-for", "1h"), ("--valid-for", "7d"), ("--valid-for", "30d"), ()):
        assert "--valid-for" not in publish(*options)
