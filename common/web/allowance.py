"""Limits a rate with a token bucket."""

import threading
import time


class RequestAllowance:
    """Allows `burst` requests at once, and refills at `per_minute`. Any thread may use it."""

    def __init__(self, per_minute: int, burst: int) -> None:
        self._per_second, self._burst = per_minute / 60, burst
        self._left, self._as_of = float(burst), time.monotonic()
        self._lock = threading.Lock()

    def seconds_to_wait(self) -> float:
        """How long it is until one more request is allowed: 0 if one is now."""
        with self._lock:
            now = time.monotonic()
            self._left = min(self._left + (now - self._as_of) * self._per_second, self._burst)
            self._as_of = now
            return max(1 - self._left, 0) / self._per_second

    def spend(self) -> None:
        with self._lock:
            self._left -= 1
