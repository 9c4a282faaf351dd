"""Metrics add up over workers, whatever the host program has imported and whatever becomes of temporary files."""

import os
import signal
import subprocess
import sys

from prometheus_client.parser import text_string_to_metric_families

from tests.services.test_servers import children_of
from tests.services.tools import eventually, send

HOST_PROGRAM = """
import sys, prometheus_client
from proofpress.publisher import Publisher, ServerOptions
Publisher(*sys.argv[1:]).serve(ServerOptions(workers=2), lambda url: print(url, flush=True))
"""


def samples(url):
    families = text_string_to_metric_families(send(url, "/metrics")[1].decode())
    return {
        (sample.name.removeprefix("proofpress_publisher_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_counts_outlive_workers_in_a_program_that_uses_prometheus_itself(world):
    temporary = world.folder / "tmp"
    temporary.mkdir()
    command = [sys.executable, "-c", HOST_PROGRAM, world.folder / "second", world.owner_key]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | {"TMPDIR": temporary}) as server:
        try:
            url = server.stdout.readline().strip()
            assert [send(url, "/healthz")[0] for _ in range(10)] == [200] * 10
            temporary.rmdir()  # which also shows that nothing was kept there
            first = children_of(server.pid)
            for worker in first:
                os.kill(worker, signal.SIGKILL)
            eventually(lambda: len(set(children_of(server.pid)) - set(first)) == 2)
            assert [send(url, route)[0] for route in ("/healthz", "/nothing")] == [200, 404]
            found = samples(url)
        finally:
            server.terminate()
    assert found["requests_total", "/healthz", "200"] == found["request_seconds_count", "/healthz"] == 11
    assert found["request_seconds_bucket", "+Inf", "/healthz"] == 11
    assert found["request_seconds_sum", "/healthz"] > 0
    assert found["requests_total", "other", "404"] == 1
