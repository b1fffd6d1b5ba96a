"""One caller's connection, with a bound on the bytes that it can make us parse."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.types import Scope
from uvicorn import Server
from uvicorn.protocols.http.h11_impl import H11Protocol

from loopwright.config.limits import MAX_FILE_BYTES

_SLICE = 4096  # bytes parsed at once; the usual 256 KiB can hold 40,000 chunks
# For each request. Up to these, a refused body is read to its end, so that its sender gets to see the answer.
_STRANGERS_BYTES, _CALLERS_BYTES, _MOST_CHUNKS = 2**15, 2 * MAX_FILE_BYTES, 2048


class HttpConnection(H11Protocol, asyncio.BufferedProtocol):
    """Reads in slices, and reads no body until the request has had its turn."""

    def __init__(self, server: Server, address: str) -> None:
        super().__init__(server.config, server.server_state, {"connection": self})
        self.holder = f"a stranger at {address}"
        self.closed = asyncio.Event()
        self.waiting: asyncio.Timeout | None = None
        self._buffer = memoryview(bytearray(_SLICE))
        self._allowed, self._bytes, self._chunks, self._chunked = _STRANGERS_BYTES, 0, 0, False

    def vouch(self, name: str) -> None:
        """Its request has shown the token of that name."""
        self.holder, self._allowed = name, _CALLERS_BYTES

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.closed.set()
        if self.waiting:
            self.waiting.reschedule(0)

    def _should_upgrade(self) -> bool:
        """Java and `curl --http2` offer HTTP/2 in every request, and uvicorn would log two warnings each."""
        return False

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        data, before = bytes(self._buffer[:nbytes]), self.cycle
        self.data_received(data)
        if self.cycle is not before:
            self._allowed, self._bytes, self._chunks = _STRANGERS_BYTES, 0, 0
            self._chunked = any(name == b"transfer-encoding" for name, _ in self.headers)
            if self.cycle.more_body:
                self.flow.pause_reading()  # uvicorn resumes when the route reads, or has answered
        self._bytes += nbytes
        self._chunks += data.count(b"\r\n") // 2 if self._chunked else 0
        if self._bytes > self._allowed or self._chunks > _MOST_CHUNKS:
            self.transport.abort()


def connection_of(scope: Scope) -> HttpConnection | None:
    """None where the app is called without a listener."""
    connection: HttpConnection | None = scope.get("state", {}).get("connection")
    return connection


@asynccontextmanager
async def while_connected(scope: Scope) -> AsyncIterator[None]:
    """Raises TimeoutError if the caller hangs up, so that no queue grows longer than the connections."""
    connection = connection_of(scope)
    if connection is None:
        yield
        return
    if connection.closed.is_set():
        raise TimeoutError
    try:
        async with asyncio.timeout(None) as connection.waiting:
            yield
    finally:
        connection.waiting = None
