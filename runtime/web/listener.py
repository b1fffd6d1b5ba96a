"""The HTTP server, on the service's own event loop, with limits on connections and on request sizes."""

import asyncio
import errno
import json
import os
import socket
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from ssl import SSLContext

import uvicorn
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from loopwright.config import InputError
from loopwright.config.errors import ResourceError
from loopwright.config.limits import MAX_FILE_BYTES

MAX_CONNECTIONS = 256  # the devices and the state need file descriptors too, of the usual 1024

_BACKLOG = 1024
_ACCEPT_PAUSE = 1e-3  # seconds between two new connections, in which a scan can run
_TLS_TIMEOUT = 10.0  # seconds
_CANCEL_GRACE = 0.5  # seconds for a request that the stop has cancelled to send its 503
_IDLE_TIMEOUT = 120  # seconds; clients should hang up first, or a command may meet a closing connection
_SLICE = 4096  # bytes parsed at once; the usual 256 KiB can hold 40,000 chunks
# Limits for each request. Within them a refused body is read to its end, so that its sender sees the reply.
_ANONYMOUS_BYTES, _AUTHENTICATED_BYTES, _MAX_CHUNKS = 2**15, 2 * MAX_FILE_BYTES, 2048


class HttpConnection(H11Protocol, asyncio.BufferedProtocol):
    """One client's connection. It parses in small slices, and reads no body until a route asks for it."""

    def __init__(self, server: uvicorn.Server, address: str) -> None:
        super().__init__(server.config, server.server_state, {"connection": self})
        self.holder = f"anonymous at {address}"
        self.closed = asyncio.Event()
        self.waiting: asyncio.Timeout | None = None
        self._buffer = memoryview(bytearray(_SLICE))
        self._allowed, self._bytes, self._chunks, self._chunked = _ANONYMOUS_BYTES, 0, 0, False

    def authenticate(self, name: str) -> None:
        """Record that the request carries the valid token `name`, which raises its size limit."""
        self.holder, self._allowed = name, _AUTHENTICATED_BYTES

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
            self._allowed, self._bytes, self._chunks = _ANONYMOUS_BYTES, 0, 0
            self._chunked = any(name == b"transfer-encoding" for name, _ in self.headers)
            if self.cycle.more_body:
                self.flow.pause_reading()  # uvicorn resumes when the route reads, or has answered
        self._bytes += nbytes
        self._chunks += data.count(b"\r\n") // 2 if self._chunked else 0
        if self._bytes > self._allowed or self._chunks > _MAX_CHUNKS:
            self.transport.abort()


def connection_of(scope: Scope) -> HttpConnection | None:
    """Return the request's connection, or None if the app was called without a listener."""
    connection: HttpConnection | None = scope.get("state", {}).get("connection")
    return connection


@asynccontextmanager
async def while_connected(scope: Scope) -> AsyncIterator[None]:
    """Raise TimeoutError if the client disconnects, so that no queue outgrows the open connections."""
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


def error_response(error: HTTPException, **more: str | None) -> Response:
    """Return the JSON reply for an error, with `more` fields beside its message."""
    # json.dumps escapes what UTF-8 cannot encode, such as half a surrogate pair quoted from the request.
    body = json.dumps({"error": error.detail, **more})
    return Response(body, error.status_code, error.headers, media_type="application/json")


def bind(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        # ResourceError means that a restart may help: a port may be freed, or the network may come up.
        kind = InputError if error.errno == errno.EACCES else ResourceError
        advice = "stop the program that uses that port, or " if error.errno == errno.EADDRINUSE else ""
        raise kind(f"cannot listen on {host}:{port}: {reason}; {advice}change listen under [api]") from None


def _stoppable(app: ASGIApp) -> ASGIApp:
    """Reply 503 to a request that uvicorn cancels at shutdown, where it would log a traceback."""

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await app(scope, receive, send)
        except asyncio.CancelledError:
            if (connection := connection_of(scope)) and not connection.cycle.response_started:
                stopping = HTTPException(503, "the service stopped before this request was finished")
                await error_response(stopping)(scope, receive, send)

    return answer


class HttpListener(uvicorn.Server):
    """uvicorn with its own accept loop: asyncio accepts by the thousand, and uvicorn refuses the newest."""

    def __init__(self, app: ASGIApp, tls: SSLContext | None = None) -> None:
        config = uvicorn.Config(
            _stoppable(app),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,  # the address in the audit trail is the peer's own, never a header's
            timeout_graceful_shutdown=1,
            timeout_keep_alive=_IDLE_TIMEOUT,
        )
        super().__init__(config)
        self._tls = tls
        self._sockets: list[socket.socket] = []
        self._held: dict[HttpConnection, asyncio.Task[None]] = {}  # the oldest first

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup([])
        self._sockets = sockets or []

    async def main_loop(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            accepting = [tasks.create_task(self._accept(each)) for each in self._sockets]
            await super().main_loop()
            for task in accepting:
                task.cancel()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        await super().shutdown(sockets)
        if cancelled := self.server_state.tasks:
            await asyncio.wait(cancelled, timeout=_CANCEL_GRACE)
        for task in self._held.values():
            task.cancel()

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the service, which must see to the outputs before it stops serving HTTP."""
        yield

    async def _accept(self, listening: socket.socket) -> None:
        listening.setblocking(False)
        while True:
            try:
                accepted, (address, *_) = await asyncio.get_running_loop().sock_accept(listening)
            except OSError:  # the caller has gone already, or no file descriptor is left
                await asyncio.sleep(0.05)
                continue
            if len(self._held) >= MAX_CONNECTIONS:
                self._make_room()
            connection = HttpConnection(self, address)
            self._held[connection] = asyncio.create_task(self._hold(connection, accepted))
            await asyncio.sleep(_ACCEPT_PAUSE)

    def _make_room(self) -> None:
        """Close the oldest connection of the client that holds the most, so that a new one always gets in."""
        held = Counter(connection.holder for connection in self._held)
        self._held.pop(max(self._held, key=lambda connection: held[connection.holder])).cancel()

    async def _hold(self, connection: HttpConnection, accepted: socket.socket) -> None:
        try:
            with suppress(OSError):  # the client does not speak TLS, or does not trust the certificate
                # Otherwise the body of a reply waits 40 ms for the acknowledgement of its headers.
                accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: connection,
                    accepted,
                    ssl=self._tls,
                    ssl_handshake_timeout=_TLS_TIMEOUT if self._tls else None,
                )
                await connection.closed.wait()
        finally:
            self._held.pop(connection, None)
            if connection.transport and not connection.closed.is_set():
                connection.transport.abort()
