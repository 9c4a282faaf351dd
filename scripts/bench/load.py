"""Measures a server's rate with requests that were signed beforehand, so that the sender costs little."""

import asyncio
import re
import time
from hashlib import sha256
from pathlib import Path

from ...common.proof import directory
from ...common.protocol import messages
from ...common.web.requests import HEADER, sign_request
from ...common.xpath.query import compile_query
from ...subject.state import SubjectFolder
from .parties import DOCUMENT


def signed_requests(subject: Path, url: str, xpaths: list[str]) -> list[bytes]:
    folder = SubjectFolder(subject, None)
    known_as, have = directory.subject_key(folder.trust().token), tuple(folder.cache.read(DOCUMENT))
    requests = []
    for xpath in xpaths:
        body = messages.ReadRequest(known_as, DOCUMENT, compile_query(xpath).anchors, have).encode()
        signature = sign_request(folder.key, url, messages.QUERY, sha256(body).digest())
        head = f"POST {messages.QUERY} HTTP/1.1\r\nHost: bench\r\n{HEADER}: {signature}\r\nContent-Length: {len(body)}"
        requests.append(f"{head}\r\n\r\n".encode() + body)
    return requests


def requests_per_second(port: int, requests: list[bytes], connections: int = 8, *, spin: bool = True) -> float:
    async def send(share: list[bytes]) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for request in share:
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            length = re.search(rb"Content-Length: (\d+)", head)
            if not (length and head.startswith(b"HTTP/1.1 200")):
                raise RuntimeError(f"the server answered {head[:40]!r}")
            await reader.readexactly(int(length[1]))
        writer.close()

    async def send_all() -> float:
        started = time.perf_counter()
        sending = asyncio.gather(*(send(requests[start::connections]) for start in range(connections)))
        # In a virtual machine, waking a sleeping sender can cost a server more than the request does.
        while spin and not sending.done():
            await asyncio.sleep(0)
        await sending
        return len(requests) / (time.perf_counter() - started)

    return asyncio.run(send_all())
