"""Who may do what: roles, units, the token file, other sites' pages, and rates."""

import asyncio
import threading
from asyncio import sleep
from types import SimpleNamespace

import pytest

from loopwright.config import InputError
from loopwright.config.site.api import Api
from loopwright.runtime.web import make_app
from loopwright.runtime.web.rate_limits import RequestQueue
from loopwright.runtime.web.routes.loops import LoopRoutes
from support.fake_unit import FakeUnit, now, simulated
from support.simulated_time import freeze_process
from support.web import add_token, bearer, client_of, serving

LEAST_ROLES = {
    "GET /api/loops": "viewer",
    "GET /api/loops/a": "viewer",
    "GET /api/units/unit/audit": "viewer",
    "GET /api/units/unit/tuning": "viewer",
    "POST /api/loops/a": "operator",
    "POST /api/units/unit/alarms/acknowledge": "operator",
    "POST /api/units/unit/steptest/abort": "operator",
    "GET /api/units/unit/steptest": "engineer",
    "POST /api/units/unit/steptest": "engineer",
    "POST /api/units/unit/tuning": "engineer",
    "POST /api/units/unit/tuning/preview": "engineer",
    "POST /api/units/unit/tuning/undo": "engineer",
    "POST /api/units/unit/reload": "engineer",
    "POST /api/units/unit/handover": "engineer",
    "POST /api/fleet/drain": "engineer",
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "state" / "tokens.toml"


@simulated
async def test_each_route_needs_its_role(unit, file):
    roles = {role: add_token(file, role, role) for role in ("viewer", "operator", "engineer")}
    async with serving(unit) as client:
        for request, least in LEAST_ROLES.items():
            answers = [await client.request(*request.split(), headers=each) for each in roles.values()]
            admitted = [role for role, each in zip(roles, answers, strict=True) if each.status_code != 403]
            assert admitted == list(roles)[list(roles).index(least) :], request
        me = (await client.get("/api/me", headers=roles["operator"])).json()
    assert me == {"name": "operator", "role": "operator", "units": {"unit": "operator"}}


@simulated
async def test_the_audit_trail_names_the_token_whatever_the_caller_claims(unit, file):
    anna = add_token(file, "anna", "operator")
    async with serving(unit) as client:
        for claim in ({}, {"by": 'ben at 10.0.0.1"\n\x1b[2K'}):
            await client.post("/api/loops/a", json={"setpoint": 40, **claim}, headers=anna)
        entries = (await client.get("/api/units/unit/audit")).json()["entries"]
    assert [entry["who"] for entry in entries] == [
        "anna at 127.0.0.1",
        r'anna at 127.0.0.1, signed "ben at 10.0.0.1\"[2K"',
    ]


@simulated
async def test_a_token_neither_operates_nor_sees_another_unit_at_its_address(unit, file, tmp_path_factory):
    other = FakeUnit(tmp_path_factory.mktemp("other"))
    other.site |= {"name": "other", "api": {"tokens": str(file)}}
    anna, both = add_token(file, "anna", "engineer", units=["unit"]), add_token(file, "ben", "operator")
    async with (
        unit.running() as first,
        other.running() as second,
        client_of(first, second, tokens=["one", "two"]) as client,
    ):
        for token in (anna, bearer("one")):
            for path in (
                "loops/other/a",
                "loops/a?unit=other",
                "units/other/reload",
                "units/other/tuning/undo",
                "fleet/drain",
            ):
                answer = await client.post(f"/api/{path}", json={"mode": "manual"}, headers=token)
                assert answer.status_code == 403
            for path in ("loops/other/a", "units/other/audit", "units/other/trend"):
                assert (await client.get(f"/api/{path}", headers=token)).status_code == 403
            for path in ("units", "loops", "page/feed"):
                mine, all_units = [await client.get(f"/api/{path}", headers=each) for each in (token, both)]
                assert (mine.status_code, '"other' in mine.text, '"other' in all_units.text) == (
                    200,
                    False,
                    True,
                )
        assert (await client.post("/api/loops/a", json={"setpoint": 1}, headers=bearer("two"))).is_success
        assert (await client.post("/api/loops/a", json={"setpoint": 2}, headers=both)).status_code == 404
        assert (unit.loop("a")["setpoint"], other.loop("a")["setpoint"]) == (50, 1)
        assert other.modes == ["auto", "auto"]


@simulated
async def test_the_token_file_is_followed_while_the_loops_run(unit, file):
    async with serving(unit) as client:

        async def status(token):
            return (await client.get("/api/loops", headers=token)).status_code

        assert await status(bearer("anna-token")) == 401
        anna = add_token(file, "anna", "viewer")
        assert await status(anna) == 200
        file.write_text("format = 1\n[[tokens]\n")
        await sleep(1.1)
        assert (await status(anna), "not valid TOML" in unit.alarms["tokens", "unit"]) == (200, True)
        with pytest.raises(InputError, match="not valid TOML"):
            make_app([unit.runtime], ["secret"])
        file.unlink()
        await sleep(1.1)
        assert (await status(anna), await status(bearer("secret")), unit.alarms) == (401, 200, {})


@simulated
async def test_a_token_file_on_a_disk_that_hangs_locks_no_one_out(unit, file, monkeypatch):
    anna, release = add_token(file, "anna", "operator"), threading.Event()

    def hang(_):
        threading.current_thread().stuck = True
        release.wait()
        return ()

    async with serving(unit) as client:
        add_token(file, "ben", "viewer")
        monkeypatch.setattr("loopwright.runtime.web.access.load_tokens", hang)
        started = now()
        for loop in "ab":
            assert (await client.post(f"/api/loops/{loop}", json={"mode": "manual"}, headers=anna)).is_success
        assert now() - started < 0.3
        release.set()


@simulated
async def test_a_disk_that_hangs_under_many_units_delays_going_to_manual_by_a_second(unit, monkeypatch):
    async with unit.running() as runtime:
        sites = (runtime.config.site.model_copy(update={"name": f"u{n}"}) for n in range(30))
        others = [
            SimpleNamespace(name=each.name, config=SimpleNamespace(site=each), alarms=None) for each in sites
        ]
        monkeypatch.setattr("loopwright.runtime.web.app._ROUTES", [LoopRoutes])
        monkeypatch.setattr("loopwright.runtime.web.access.in_background", lambda _: asyncio.Future())
        async with client_of(runtime, *others) as client:
            started = now()
            assert (await client.post("/api/loops/a?unit=unit", json={"mode": "manual"})).is_success
            assert now() - started < 1.1


@pytest.mark.parametrize(
    ("headers", "admitted"),
    [
        ({}, True),
        ({"Host": "LocalHost:9000", "Origin": "http://localhost:9000"}, True),
        ({"Host": "[::1]:8750", "Sec-Fetch-Site": "same-origin"}, True),
        ({"Host": "gateway.example."}, True),
        ({"Origin": "https://gateway.example"}, True),
        ({"Host": "b.example:1", "Origin": "https://b.example:444"}, True),
        ({"Origin": "https://gateway.example:81"}, False),
        ({"Origin": "http://127.0.0.1:3000"}, False),
        ({"Origin": "https://elsewhere.example"}, False),
        ({"Origin": "null"}, False),
        ({"Sec-Fetch-Site": "cross-site"}, False),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, False),
        ({"Host": "localhost.rebound.example"}, False),
        ({"Host": "127.0.0.1@rebound.example"}, False),
    ],
    ids=str,
)
@simulated
async def test_only_our_own_page_may_command(unit, headers, admitted):
    unit.site["api"] = {"hosts": ["Gateway.example"], "advertise": "https://b.example:444"}
    async with serving(unit) as client:
        answer = await client.post("/api/loops/a", json={"mode": "manual"}, headers=headers)
        assert (answer.status_code, unit.modes[0]) == ((200, "manual") if admitted else (403, "auto"))
    assert answer.headers["X-Frame-Options"] == "DENY"


@simulated
async def test_a_rebound_name_reads_neither_metrics_nor_the_page(unit):
    async with serving(unit) as client:
        client.headers = {"Host": "rebound.example"}
        answers = [await client.get(path) for path in ("/metrics", "/", "/healthz")]
    assert [answer.status_code for answer in answers] == [403, 403, 200]
    assert "hosts under [api]" in answers[0].json()["error"]


@simulated
async def test_a_runaway_script_is_slowed_and_manual_is_still_taken(unit, file, monkeypatch):
    monkeypatch.setattr("loopwright.runtime.web.access.COMMAND_BURST", 5)
    monkeypatch.setattr("loopwright.runtime.web.access.COMMAND_RATE", 0.1)
    anna = add_token(file, "anna", "operator")
    async with serving(unit) as client:
        answers = [await client.post("/api/loops/a", json={"setpoint": n}) for n in range(7)]
        assert [answer.status_code for answer in answers] == [200] * 5 + [429] * 2
        assert (unit.loop("a")["setpoint"], answers[-1].headers["Retry-After"]) == (4, "1")
        assert (await client.post("/api/units/unit/reload", json={})).status_code == 429
        assert (await client.post("/api/loops/a", json={"mode": "manual"})).is_success
        assert (await client.post("/api/loops/a", json={"output": 3})).is_success
        assert (await client.post("/api/loops/b", json={"setpoint": 1}, headers=anna)).is_success
        await sleep(10)
        assert (await client.post("/api/loops/a", json={"setpoint": 9})).is_success


@simulated
async def test_wrong_tokens_queue_apart_from_an_operator_at_the_same_address(unit, monkeypatch):
    monkeypatch.setattr("loopwright.runtime.web.access.PUBLIC_SHARE", 0.002)
    async with serving(unit) as client:
        wrong = [asyncio.create_task(client.get("/api/loops", headers=bearer(n))) for n in range(40)]
        await sleep(0.01)
        assert (await client.post("/api/loops/a", json={"mode": "manual"})).is_success
        assert not wrong[-1].done()
        assert {answer.status_code for answer in await asyncio.gather(*wrong)} == {401}


@simulated
async def test_a_request_queue_keeps_to_its_share_of_the_time():
    queue = RequestQueue(0.25)

    async def request():
        for _ in range(2):
            freeze_process(0.025)
            await sleep(0)

    async def caller():
        for _ in range(20):
            await queue.turn()
            await queue.charged(request())

    await asyncio.gather(*(caller() for _ in range(10)))
    assert 200 * 0.05 / (now() + 4) == pytest.approx(0.25, rel=0.05)


@simulated
async def test_a_crowd_of_set_points_does_not_hold_up_going_to_manual(unit):
    async with serving(unit) as client:
        crowd = [asyncio.create_task(client.post("/api/loops/b", json={"setpoint": n})) for n in range(20)]
        async with unit.runtime.state_writer.lock:
            await sleep(0.1)
            manual = asyncio.create_task(client.post("/api/loops/a", json={"mode": "manual"}))
            await sleep(0.1)
        assert (await manual).json()["durable"]
        assert sum(task.done() for task in crowd) <= 2
        await asyncio.gather(*crowd)
        assert unit.loop("b")["setpoint"] == 19


@simulated
async def test_a_body_may_be_neither_large_nor_slow(unit):
    async def stalled():
        yield b'{"mode": '
        await sleep(3600)

    async with serving(unit) as client:
        assert (await client.post("/api/loops/a", content=stalled())).status_code == 408
        assert (await client.post("/api/units/unit/tuning", content=" " * 2**19)).status_code == 413


def test_urls(monkeypatch):
    monkeypatch.setattr("platform.node", lambda: "Node1")
    plain = Api(listen="0.0.0.0:81", allow_plain_http=True)
    assert (plain.url, plain.local_url) == ("http://Node1:81", "http://127.0.0.1:81")
    assert (plain.names, plain.url_at("b")) == (["node1", "localhost"], "http://b:81")
    tls = Api(listen="[::]:81", certificate="c", private_key="k", advertise="HTTPS://a.example/")
    assert (tls.url, tls.local_url) == ("https://a.example", "https://a.example")
    assert [tls.url_at(each) for each in ("[::1]", "b:9")] == ["https://[::1]:81", "https://b:9"]
    for place, reason in {
        "http://b": "token unencrypted",
        "b:99999": "must be",
        "https://b/api": "must be",
    }.items():
        with pytest.raises(InputError, match=reason):
            tls.url_at(place)
    with pytest.raises(InputError, match=r"(?s)advertise.*hosts.*private_key: is missing"):
        Api.parse({"certificate": "c", "advertise": "a:1", "hosts": ["*"]})
