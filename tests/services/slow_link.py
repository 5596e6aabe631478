"""A link to a server on loopback that is as slow as the way to a real bucket, and counts."""

import asyncio
import contextlib
import threading
import time
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

BYTES_PER_SECOND = 90e6
_VERBS = (b"GET ", b"PUT ", b"HEAD ", b"POST ", b"DELETE ")


class Request(NamedTuple):
    """kind: an HTTP verb, or LIST or COPY. ranged: whether it asks for a part of an object."""

    time: float
    kind: str
    path: str
    ranged: bool


def _request(data):
    head = data.partition(b"\r\n\r\n")[0].decode(errors="replace")
    verb, path = head.split(" ", 2)[:2]
    kind = "LIST" if "list-type=" in path else "COPY" if "x-amz-copy-source" in head else verb
    return Request(time.monotonic(), kind, unquote(path), "\nrange:" in head.lower())


@contextlib.contextmanager
def slow_link(endpoint, delay):
    """Give the address of the link, and the list of the requests that pass it.

    Each request waits `delay` seconds, and each connection carries at most 90 MB/s.
    """
    requests, loop = [], asyncio.new_event_loop()

    async def carry(reader, writer):
        owed = 0.0
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(1 << 20):
                owed += len(data) / BYTES_PER_SECOND
                if data.startswith(_VERBS):
                    requests.append(_request(data))
                    owed += delay
                if owed > 0.01:
                    await asyncio.sleep(owed)
                    owed = 0.0
                writer.write(data)
                await writer.drain()

    async def connect(reader, writer):
        far = await asyncio.open_connection("127.0.0.1", urlsplit(endpoint).port, limit=1 << 20)
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(carry(reader, far[1]), carry(far[0], writer))

    async def close():
        server.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    server = loop.run_until_complete(asyncio.start_server(connect, "127.0.0.1", 0, limit=1 << 20))
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", requests
    finally:
        asyncio.run_coroutine_threadsafe(close(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
