"""The listener on a real loopback socket: TLS, and callers that hold on to connections."""

import asyncio
from contextlib import ExitStack, suppress

import httpx
import pytest

from loopwright.config import InputError, Refusal
from loopwright.config.site.api import Api
from loopwright.runtime.web import open_listeners
from loopwright.runtime.web.tls import server_context
from loopwright.simulator import ServiceClient
from support.fake_unit import FakeUnit
from support.web import bearer, listening

TLS = {"certificate": "pki/https.pem", "private_key": "pki/https.key"}
POST = b"POST /api/loops/a HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n%s\r\n\r\n"


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("LOOPWRIGHT_TOKEN", "secret")


async def is_closed(reader):
    with suppress(ConnectionError):
        await reader.read()
    return True


def test_tls_is_verified_by_the_client(unit, cli, tmp_path):
    for folder in ("pki", "other"):
        assert cli("cert", "https", tmp_path / folder).code == 0
    pem = tmp_path / "pki" / "https.pem"
    pem.write_text(pem.read_text(), encoding="utf-16", newline="\r\n")

    def call(api):
        assert ServiceClient.of(api, "secret").command("a", setpoint=3.0)["setpoint"] == 3
        assert ServiceClient.of(api, "secret", at="localhost").loops()["a"]["setpoint"] == 3
        for trust in (None, tmp_path / "other" / "https.pem"):
            with pytest.raises(Refusal, match="is not trusted"):
                ServiceClient(api.url, "secret", trust=trust).loops()
        with pytest.raises(Refusal, match="cannot be reached"):
            ServiceClient(api.address, "secret").loops()

    async def main():
        async with listening(unit, **TLS) as (api, _):
            await asyncio.to_thread(call, api)

    asyncio.run(main())


def test_a_wrong_file_for_tls_is_named(cli, tmp_path):
    for folder in "ab":
        cli("cert", "https", tmp_path / folder)
    assert (tmp_path / "a" / "https.key").stat().st_mode & 0o777 == 0o600
    assert cli("cert", "https", tmp_path / "a").code == cli("cert", "https", "--host", "a b").code == 2
    for certificate, key, reason in (
        ("a/none.pem", "a/https.key", "none.pem: cannot be read"),
        ("a/https.key", "a/https.key", "https.key: is not a certificate"),
        ("a/https.pem", "a/https.pem", "https.pem: must be a PEM or DER"),
        ("a/https.pem", "b/https.key", "b/https.key: is not the key of"),
    ):
        with pytest.raises(InputError, match=reason):
            server_context(Api(certificate=tmp_path / certificate, private_key=tmp_path / key))


def test_units_at_one_address_must_agree_on_tls(unit, cli, tmp_path, tmp_path_factory):
    cli("cert", "https", tmp_path / "pki")
    other = FakeUnit(tmp_path_factory.mktemp("other"))
    unit.site["api"], other.site["api"] = {"listen": "127.0.0.1:1", **TLS}, {"listen": "127.0.0.1:1"}

    async def main():
        with ExitStack() as cleanup, pytest.raises(InputError, match="needs the same certificate"):
            runtimes = [await other.open(), await unit.open()]
            for runtime in runtimes:
                cleanup.callback(runtime.close)
            open_listeners(runtimes, cleanup)

    asyncio.run(main())


def test_idle_connections_make_room_and_cost_a_page_nothing(unit, monkeypatch):
    monkeypatch.setattr("loopwright.runtime.web.listener.MAX_CONNECTIONS", 8)

    async def main():
        async with listening(unit) as (api, listener):
            page, asking = await asyncio.open_connection(*api.address)
            asking.write(POST % (b"secret", b"Content-Length: 18") + b'{"mode": ')
            while not listener.server_state.tasks:
                await asyncio.sleep(0.01)
            idle = [await asyncio.open_connection(*api.address) for _ in range(30)]
            await asyncio.gather(*(is_closed(reader) for reader, _ in idle[:23]))
            await asyncio.to_thread(ServiceClient.of(api, "secret").command, "b", mode="manual")
            asking.write(b'"manual"}')
            assert await page.readline() == b"HTTP/1.1 200 OK\r\n"
            assert len(listener.server_state.connections) <= 8
            await asyncio.wait_for(unit.runtime.scanner.next_scan(), 30)
            assert unit.modes == ["manual", "manual"]

    asyncio.run(main())


def test_callers_who_hang_up_leave_the_queue(unit, monkeypatch):
    monkeypatch.setattr("loopwright.runtime.web.access.PUBLIC_SHARE", 1e-7)

    async def main():
        async with listening(unit) as (api, listener):
            callers = [(await asyncio.open_connection(*api.address))[1] for _ in range(10)]
            for each in callers:
                each.write(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
            async with asyncio.timeout(30):
                while not (listener.server_state.total_requests and len(listener.server_state.tasks) == 9):
                    await asyncio.sleep(0.01)
                for each in callers:
                    each.close()
                while listener.server_state.tasks:
                    await asyncio.sleep(0.01)
            assert listener.server_state.total_requests == 1

    asyncio.run(main())


def test_a_long_body_gets_its_answer_and_an_endless_one_is_cut_off(unit):
    async def in_chunks():
        for _ in range(100):
            yield b" " * 10_000

    async def main():
        async with (
            listening(unit) as (api, _),
            httpx.AsyncClient(
                base_url=api.url, headers=bearer("secret"), trust_env=False, verify=False
            ) as client,
        ):
            for body in (b" " * 10**6, in_chunks()):
                assert (await client.post("/api/loops/a", content=body, timeout=30)).status_code == 413
            for request in (
                POST % (b"wrong", b"Content-Length: 1000000") + b" " * 40_000,
                POST % (b"secret", b"Transfer-Encoding: chunked") + b"1\r\n \r\n" * 3000,
            ):
                reader, writer = await asyncio.open_connection(*api.address)
                writer.write(request)
                assert await asyncio.wait_for(is_closed(reader), 25)
            assert (await client.post("/api/loops/a", json={"setpoint": 1}, timeout=30)).is_success

    asyncio.run(main())


def test_an_offer_of_http_2_is_ignored_and_a_request_that_a_stop_cuts_short_is_told_so(unit, caplog):
    async def main():
        async with listening(unit) as (api, listener):
            reader, writer = await asyncio.open_connection(*api.address)
            writer.write(POST % (b"secret", b"Connection: Upgrade\r\nUpgrade: h2c\r\nContent-Length: 18"))
            while not listener.server_state.tasks:
                await asyncio.sleep(0.01)
            listener.config.timeout_graceful_shutdown = 0.01
        assert (await reader.readline()).startswith(b"HTTP/1.1 503")

    asyncio.run(main())
    assert "Traceback" not in caplog.text and "upgrade" not in caplog.text
