"""Counts requests in memory that all workers share, and reports them in Prometheus's format.

prometheus_client's own way of counting across processes needs a folder, which a cleaner of temporary files may remove,
and must be chosen before the library is imported, which a host program may already have done. So it only formats.
"""

import mmap
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import accumulate

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_BUCKET_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, float("inf"))
_MOST_ROUTES = 128
# A row holds one route's numbers: a count for each status, a count for each bucket, and the sum of its seconds.
_FIRST_BUCKET = 600
_SECONDS = _FIRST_BUCKET + len(_BUCKET_SECONDS)
_ROW = _SECONDS + 1


class Tally:
    """Made before the workers are forked. Each writes only to rows of its own, so none needs a lock.

    A worker that replaces another takes over its `worker` number, so that no count ever goes down.
    """

    def __init__(self, workers: int = 1) -> None:
        self._workers, self.worker = workers, 0
        self._numbers = memoryview(mmap.mmap(-1, workers * _MOST_ROUTES * _ROW * 8)).cast("d")

    def count(self, route_number: int, status: int, seconds: float) -> None:
        row = self._row(self.worker, route_number)
        row[status] += 1
        row[_FIRST_BUCKET + bisect_left(_BUCKET_SECONDS, seconds)] += 1
        row[_SECONDS] += seconds

    def report(self, prefix: str, routes: Sequence[str]) -> bytes:
        """The sums over all workers. `routes` gives the name for each route's number."""
        requests = CounterMetricFamily(f"{prefix}_requests", "Requests answered", labels=["route", "status"])
        seconds = HistogramMetricFamily(f"{prefix}_request_seconds", "Time to answer", labels=["route"])
        for number, route in enumerate(routes):
            rows = [self._row(worker, number) for worker in range(self._workers)]
            sums = [sum(column) for column in zip(*rows, strict=True)]
            for status, count in enumerate(sums[:_FIRST_BUCKET]):
                if count:
                    requests.add_metric([route, str(status)], count)
            if any(sums):
                at_most = accumulate(sums[_FIRST_BUCKET:_SECONDS])
                buckets = list(zip(map(floatToGoString, _BUCKET_SECONDS), at_most, strict=True))
                seconds.add_metric([route], buckets, sums[_SECONDS])
        registry = CollectorRegistry()
        registry.register(_Collected(requests, seconds))
        return generate_latest(registry)

    def _row(self, worker: int, route_number: int) -> "memoryview[float]":
        assert route_number < _MOST_ROUTES
        start = (worker * _MOST_ROUTES + route_number) * _ROW
        return self._numbers[start : start + _ROW]


class _Collected(Collector):
    def __init__(self, *metrics: Metric) -> None:
        self._metrics = metrics

    def collect(self) -> Iterator[Metric]:
        return iter(self._metrics)
