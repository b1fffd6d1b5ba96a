"""The HTTP routes of running units, called in this process."""

import asyncio
from contextlib import ExitStack, asynccontextmanager

import httpx

from loopwright.config.site.tokens import NamedToken, digest, load_tokens, save_tokens
from loopwright.runtime.web import make_app, open_listeners
from support.peers import free_port


def client_of(*runtimes, tokens=("secret",)):
    transport = httpx.ASGITransport(make_app(runtimes, tokens))
    return httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1", headers=bearer(tokens[0]))


@asynccontextmanager
async def serving(unit, **options):
    async with unit.running(**options) as runtime, client_of(runtime) as client:
        yield client


@asynccontextmanager
async def listening(unit, options=None, **api):
    """On a real loopback socket, in real time. Yields the unit's [api] and its listener."""
    unit.site |= {"period": "100ms", "api": {"listen": f"127.0.0.1:{free_port()}", **api}}
    with ExitStack() as cleanup:
        async with unit.running(**options or {}) as runtime, asyncio.TaskGroup() as tasks:
            ((listener, bound),) = open_listeners([runtime], cleanup).items()
            tasks.create_task(listener.serve([bound]))
            yield runtime.config.site.api, listener
            listener.should_exit = True


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def add_token(path, name, role, **more):
    """Its token is the name with "-token" after it. Returns the header that sends it."""
    path.parent.mkdir(exist_ok=True)
    token = NamedToken(name=name, role=role, sha256=digest(f"{name}-token".encode()), **more)
    save_tokens([*load_tokens(path), token], path)
    return bearer(f"{name}-token")
