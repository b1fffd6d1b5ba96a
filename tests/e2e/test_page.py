"""The operator page in Chromium, on the service and the soft plant. Tests leave the loops as they were."""

import csv
import re
import signal
from contextlib import contextmanager

import pytest
import tomlkit
from playwright.sync_api import expect

from loopwright.simulator import Rig
from support.browser import TABLET, chromium_beside, go, operator_page, plotted, press
from support.column import BLT, Column
from support.waiting import wait_until

pytestmark = pytest.mark.timeout(300)

COMMANDS = re.compile("/api/loops/")


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    column = Column(tmp_path_factory.mktemp("column")).on_modbus_alone()
    column.site["period"] = "20s"
    with chromium_beside(Rig(column.save(), speed=200)) as started:
        yield started


@pytest.fixture(scope="module")
def browser(started):
    return started[0]


@pytest.fixture(scope="module")
def rig(started):
    started[1].wait_for_auto()
    return started[1]


@pytest.fixture(scope="module")
def shared_page(browser, rig):
    with operator_page(browser, rig.client.url, rig.token) as page:
        plotted(page, "PV")
        yield page


@pytest.fixture
def page(shared_page, rig):
    go(shared_page, "devices")
    go(shared_page, "loops", loop="top")
    expect(shared_page.locator(".faceplate .mode")).to_have_text("auto")
    expect(shared_page.locator(".faceplate .setpoint")).to_have_text("96.000")
    yield shared_page
    rig.do("repair")
    rig.command("top", mode="auto", setpoint=96.0)
    rig.command("bottom", mode="auto", setpoint=0.5)


def enter(page, what, text):
    page.get_by_label(f"New {what}").fill(text)
    press(page, f"Set the {what}")


def shown(page, what):
    return float(page.locator(f".faceplate .{what}").inner_text())


def audit(rig):
    return rig.client.get("/api/units/column/audit?count=10000")["entries"]


def gains(rig):
    return rig.client.get("/api/units/column/tuning")["tuning"]["loops"]


@contextmanager
def feed_altered(page, **changes):
    """For states of the unit that the rig cannot be put in."""

    def alter(route):
        news = route.fetch().json()
        news["live"]["units"][0] |= changes
        route.fulfill(json=news)

    with intercepted(page, "**/api/page/feed*", alter):
        yield


@contextmanager
def intercepted(page, pattern, handle):
    page.route(pattern, handle)
    try:
        yield
    finally:
        page.unroute_all(behavior="wait")


def test_the_token_leaves_the_address_bar(shared_page, rig):
    assert rig.token not in shared_page.url
    expect(shared_page.get_by_role("banner")).to_contain_text("admin (engineer)")


def test_the_plant_follows_a_new_set_point_and_the_page_shows_it(page, rig):
    enter(page, "set point", "96,4")
    expect(page.locator(".faceplate .outcome")).to_have_text(
        re.compile(r"^Accepted at [\d:]{8}: set point 96.4 wt%.$")
    )
    assert rig.loops()["top"]["setpoint"] == 96.4
    rig.wait_for(lambda: rig.read("top") > 96.35)
    wait_until(lambda: shown(page, "pv") > 96.35 and plotted(page, "PV")[-1] > 96.35)
    assert plotted(page, "Set point")[-1] == 96.4

    with page.expect_download() as saved:
        press(page, "Export this loop")
    rows = list(csv.DictReader(saved.value.path().read_text(encoding="utf-8-sig").splitlines()))
    assert max(float(row["top"]) for row in rows if row["top"]) > 96.35
    assert re.fullmatch(r"column-top-[\d-]+\.csv", saved.value.suggested_filename)

    go(page, "audit")
    expect(page.locator("tbody tr").first).to_contain_text(re.compile("admin.*top.*setpoint.*96.*96.4"))


def test_the_trend_zooms_into_the_past_and_comes_back_to_life(page):
    def window():
        return page.evaluate("document.querySelector('.chart').layout.xaxis.range")

    live = page.get_by_role("button", name="Live")
    box = page.locator(".nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.95 * box["width"], box["y"] + 50, steps=3)
    with page.expect_response(re.compile("trend.*start=")) as asked:
        page.mouse.up()
    expect(live).to_have_attribute("aria-pressed", "false")
    expect(page.get_by_label("Span")).to_have_value("15")
    wait_until(lambda: plotted(page, "PV") == [pv for pv in asked.value.json()["pv"] if pv is not None])
    past = window()
    live.click()
    page.get_by_label("Span").select_option("60")
    wait_until(lambda: window()[1] > past[1])


def test_in_manual_the_output_reaches_the_valve_and_a_large_move_is_confirmed(page, rig):
    expect(page.get_by_label("New output")).to_be_disabled()
    press(page, "Manual")
    expect(page.locator(".faceplate .mode")).to_have_text("manual")
    expect(page.locator(".why")).to_contain_text("in manual")
    before = rig.read("reflux")

    enter(page, "output", "1.5")
    expect(page.get_by_role("dialog")).to_contain_text("to 1.5 lb/min")
    page.keyboard.press("Enter")  # a second Enter, out of habit
    expect(page.locator(".faceplate .outcome")).to_contain_text("nothing was sent")
    assert rig.read("reflux") == before

    press(page, "Set the output")
    press(page, "Change")
    rig.wait_for(lambda: rig.read("reflux") == pytest.approx(1.5, abs=1e-3))
    wait_until(lambda: shown(page, "pv") < 95.3)

    press(page, "Auto")
    expect(page.get_by_role("dialog")).to_contain_text("to the set point, 96 wt%")
    press(page, "Put in auto")
    expect(page.locator(".faceplate .mode")).to_have_text("auto")
    assert rig.loops()["top"]["mode"] == "auto"


@pytest.mark.parametrize(
    ("typed", "locale", "meant"),
    [
        *[(typed, "en", 96.5) for typed in ("96.5", "96,5", " +96.5 ", "9.65e1", "96,5000")],
        *[
            ("−.5", "en", -0.5),
            ("0,125", "de", 0.125),
            ("1.250", "en", 1.25),
            ("0", "en", 0),
            ("5.", "en", 5),
        ],
        *[
            (typed, "en", None)
            for typed in ("", " ", "96.5x", "9 6", "0x10", "1,234.5", "1.2.3", "-", ".", "1e")
        ],
        *[
            (typed, "en", None)
            for typed in ("1,250", "Infinity", "NaN", "1e999", "1e-999", "50%", "٩٦", "1_0")
        ],
        ("1.250", "de", None),
    ],
)
def test_a_number_is_what_was_meant_or_is_refused(shared_page, typed, locale, meant):
    parse = """async ([typed, locale]) => {
        const { parseNumber } = await import("./page/numbers.js");
        try { return parseNumber(typed, locale); } catch { return null; }
    }"""
    assert shared_page.evaluate(parse, [typed, locale]) == meant


def test_a_reading_of_any_size_shows_only_true_digits(shared_page):
    readings = {
        "10132549": [10132549.2],
        "1.23457e+12": [1234567890123, [0, 100]],
        "1.25e-9": [1.25e-9, [0, 1e-6]],
        "0.00": [-1e-5, [0, 100]],
        "1000000.0500": [1e6 + 0.05, [1e6, 1e6 + 1]],
    }
    write = """async cases => {
        const { reading } = await import("./page/format.js");
        return cases.map(each => reading(...each));
    }"""
    assert shared_page.evaluate(write, list(readings.values())) == list(readings)


def test_what_is_typed_stays_put_and_goes_to_no_other_loop(page, rig):
    entries, field = audit(rig), page.get_by_label("New set point")
    for typed, complaint in {"": "Type a number", "96.2o": "not a number", "101": "90 to 100"}.items():
        enter(page, "set point", typed)
        expect(page.locator(".faceplate .outcome")).to_contain_text(complaint)
    field.fill("9")
    expect(page.locator("header time")).not_to_have_text(page.locator("header time").inner_text())
    expect(field).to_be_focused()
    expect(field).to_have_value("9")
    page.get_by_role("option").filter(has_text="bottom").click()
    expect(page.locator(".faceplate h2")).to_have_text("bottom")
    expect(field).to_have_value("")

    enter(page, "set point", "9")
    expect(page.get_by_role("dialog")).to_contain_text("of bottom")
    page.go_back()
    expect(page.get_by_role("dialog")).to_have_count(0)
    go(page, "loops", loop="gone")
    expect(page.locator(".banner:visible")).to_contain_text("There is no loop “gone”. Showing “top”.")
    assert audit(rig) == entries


def test_a_double_click_confirms_nothing_and_a_held_key_presses_once(page):
    sent = []
    with intercepted(
        page, COMMANDS, lambda route: (sent.append(route), route.fulfill(json={"durable": True}))
    ):
        enter(page, "set point", "92")
        page.get_by_role("button", name="Change").hover()
        page.mouse.down(click_count=2)
        page.mouse.up(click_count=2)
        press(page, "Cancel")
        expect(page.locator(".faceplate .outcome")).to_contain_text("nothing was sent")

        page.get_by_role("button", name="Manual").click(trial=True)
        page.get_by_role("button", name="Manual").focus()
        for _ in range(3):
            page.keyboard.down("Enter")
            expect(page.locator(".faceplate .outcome")).to_contain_text("Accepted")
        page.keyboard.up("Enter")
    assert [route.request.post_data_json for route in sent] == [{"mode": "manual"}]


def test_a_slow_answer_spares_the_next_value_and_a_doubt_is_not_called_a_refusal(page):
    held, outcome, field = [], page.locator(".faceplate .outcome"), page.get_by_label("New set point")

    def send(typed):
        enter(page, "set point", typed)
        expect(outcome).to_have_text(f"Sending set point {typed} wt%…")
        wait_until(lambda: page.evaluate("true") and held)  # routes are handled only within a call
        return held.pop()

    with intercepted(page, COMMANDS, lambda route: held.append(route)):
        send("96.1").fulfill(status=409, json={"error": "not now"})
        expect(outcome).to_have_text("Refused: not now")
        send("96.1").abort()
        expect(outcome).to_have_text(
            "Not confirmed: The service did not answer. "
            "Check whether the command took effect before you repeat it."
        )

        slow = send("96.2")
        field.fill("96")
        slow.fulfill(json={"durable": True})
        expect(outcome).to_contain_text("set point 96.2 wt%.")
        expect(field).to_have_value("96")

        slow = send("96.3")
        page.get_by_role("option").filter(has_text="bottom").click()
        slow.fulfill(status=503, json={"error": "the disk does not answer"})
        expect(page.locator(".failure")).to_contain_text(
            "column / top — Not confirmed: the disk does not answer"
        )
        press(page, "Dismiss")
        expect(page.locator(".failure")).to_have_count(0)


def test_an_injected_fault_is_explained_and_its_alarm_acknowledged(page, rig):
    rig.do("bad", tag="top")
    expect(page.locator(".why")).to_contain_text("Not controlling: the pv is not usable")
    expect(page.locator(".faceplate .mode")).to_have_text("hold")
    expect(page.locator(".faceplate .pv")).to_have_text("—")
    rig.command("top", mode="manual")
    expect(page.locator(".faceplate .mode")).to_have_text("manual")
    press(page, "Auto")
    expect(page.get_by_role("dialog")).to_contain_text("The present value is not known")
    go(page, "alarms")
    row = page.get_by_role("row").filter(has_text="Bad PV").filter(has_text="top")
    expect(row.get_by_role("img")).to_have_accessible_name("Priority 2 alarm, active, unacknowledged")
    press(page, "Acknowledge Bad PV of top")
    expect(row).to_contain_text("admin")
    alarms = rig.client.get("/api/units/column/alarms")["alarms"]
    assert [
        each["acknowledged_by"][:5]
        for each in alarms
        if (each["kind"], each["subject"]) == ("quality", "top")
    ] == ["admin"]
    rig.do("repair")
    expect(row).to_have_count(0)


def test_an_unstable_file_cannot_be_applied_and_a_reload_voids_what_was_asked_before_it(page, rig):
    def load(text):
        file = {"name": "wild.toml", "mimeType": "text/plain", "buffer": text.encode("utf-16")}
        page.locator("input[type=file]").set_input_files(file)

    go(page, "tuning")
    expect(field := page.get_by_label("kp of top")).to_have_value("0.375")
    field.fill("-0.00000123456")
    assert field.evaluate("field => field.scrollWidth <= field.clientWidth")
    load("format = 1\nloops = [")
    expect(page.locator(".tuning .outcome")).to_contain_text("wild.toml: is not valid TOML")
    load(tomlkit.dumps({"format": 1, "time_unit": "min", "loops": [BLT[0] | {"kp": 5.0}, BLT[1]]}))
    expect(page.locator(".verdict.refused")).to_contain_text("unstable")
    expect(page.get_by_role("button", name="Apply")).to_be_disabled()

    go(page, "loops", loop="bottom")
    enter(page, "set point", "9")
    site = tomlkit.parse(rig.site_path.read_text())
    site["tags"]["bottom"]["unit"] = "mol%"
    rig.site_path.write_text(tomlkit.dumps(site))
    rig.client.post("/api/units/column/reload", {})
    expect(page.locator(".faceplate")).to_contain_text("mol%")
    expect(page.get_by_role("dialog")).to_contain_text("9 wt%")
    press(page, "Change")
    expect(page.locator(".failure")).to_contain_text("Not sent. The loop was reconfigured")
    assert rig.loops()["bottom"]["setpoint"] == 0.5
    press(page, "Dismiss")

    go(page, "tuning")
    expect(page.locator(".preview")).to_contain_text("files have been reloaded")
    press(page, "Discard edits")
    expect(field).to_have_value("0.375")
    assert gains(rig) == BLT


def test_a_retune_is_previewed_applied_and_undone(page, rig):
    go(page, "tuning")
    apply, field = page.get_by_role("button", name="Apply"), page.get_by_label("kp of top")
    field.fill("0,3")
    expect(apply).to_be_disabled()
    press(page, "Preview")
    expect(page.locator(".verdict").first).to_contain_text("Stable on the model")
    expect(page.get_by_label("Changes")).to_contain_text("kp 0.375, ti 8.29 minkp 0.3, ti 8.29 min")
    current, proposed = plotted(page, "Current"), plotted(page, "Proposed")
    rising = next(n for n, value in enumerate(current) if value > current[-1] / 2)
    assert 0 < proposed[rising] < current[rising]
    assert gains(rig) == BLT

    apply.click()
    press(page, "Retune")
    expect(page.get_by_role("status").filter(has_text="Applied.")).to_be_visible()
    assert gains(rig) == [BLT[0] | {"kp": 0.3}, BLT[1]]
    press(page, "Undo last retune")
    expect(field).to_have_value("0.375")
    assert gains(rig) == BLT


@pytest.mark.parametrize(
    ("time_unit", "filed", "expected"),
    [
        ("min", {"ti": 9}, {"kp": 0.3, "ti": 5}),
        ("min", {"ki": 0.1}, {"kp": 0.3, "ki": 0.1}),
        ("s", {"ti": 540}, {"kp": 1, "ti": 540}),
    ],
)
def test_edits_outlive_anothers_retune_only_where_they_mean_the_same(shared_page, time_unit, filed, expected):
    carry = """async ([before, after]) => {
        const { Draft } = await import("./page/parts/draft.js");
        const draft = new Draft(before);
        draft.type(draft.terms[0], "kp", "0.3");
        draft.type(draft.terms[0], "ti", "5");
        return draft.over(after).tuning().loops;
    }"""
    pair = {"pv": "top", "mv": "reflux", "kp": 1}
    tunings = [{"time_unit": "min", "loops": BLT[:1]}, {"time_unit": time_unit, "loops": [pair | filed]}]
    assert shared_page.evaluate(carry, tunings) == [pair | expected]


def test_health_and_devices_are_shown(page):
    go(page, "health")
    expect(page.get_by_role("row").filter(has_text="top")).to_contain_text(re.compile(r"\d %.*wt%·s"))
    go(page, "devices")
    expect(page.get_by_role("row").filter(has_text="plc")).to_contain_text("Modbus TCP4Connected")


def test_the_keyboard_alone_will_do(page, rig):
    def tab_to(control):
        element = control.element_handle()
        for _ in range(60):
            if element.evaluate("control => control === document.activeElement"):
                return
            page.keyboard.press("Tab")
        pytest.fail(f"Tab never reaches {control}")

    def enter_until(control, done):
        """On a loaded machine the page can be stale for a moment, and then takes no command."""

        def attempt():
            tab_to(control)
            page.keyboard.press("Enter")
            expect(page.locator(".faceplate .outcome")).not_to_contain_text("Sending")
            return done()

        wait_until(attempt)

    tab_to(page.get_by_role("listbox"))
    page.keyboard.press("ArrowDown")
    expect(page.locator(".faceplate h2")).to_have_text("bottom")
    tab_to(field := page.get_by_label("New set point"))
    page.keyboard.type("0.6")
    enter_until(field, lambda: rig.loops()["bottom"]["setpoint"] == 0.6)
    enter_until(page.get_by_role("button", name="Manual"), lambda: rig.loops()["bottom"]["mode"] == "manual")
    tab_to(page.get_by_role("link", name="Pairing"))
    page.keyboard.press("Enter")
    expect(page.locator(".wire.pair")).to_have_count(2)


def test_a_viewer_signs_in_on_a_tablet_and_is_told_why_nothing_can_be_changed(browser, rig, cli):
    token = cli("token", "add", rig.site_path, "wall").out.strip()
    with operator_page(browser, rig.client.url, "mistyped", "view=tuning", TABLET) as page:
        expect(page.get_by_role("alert")).to_contain_text("is wrong, or has been revoked")
        page.route("**/plotly.min.js", lambda route: route.abort())
        page.get_by_label("Token").fill(token)
        press(page, "Sign in")
        expect(page.locator(".why-disabled")).to_have_text("Your role is viewer, and this needs an engineer.")
        expect(page.get_by_label("kp of top")).not_to_be_editable()
        page.get_by_role("link", name="Loops").tap()
        expect(page.locator(".why-disabled")).to_have_text("Your role is viewer, and this needs an operator.")
        expect(page.locator(".trend")).to_contain_text("The script that draws charts could not be loaded.")
        assert page.locator(".faceplate :is(button, input):enabled").count() == 0
        assert min(page.locator("main button").evaluate_all("all => all.map(e => e.offsetHeight)")) >= 44
        assert page.evaluate("[...document.querySelectorAll('html, main')].every(e => e.scrollWidth <= 820)")

        cli("token", "revoke", rig.site_path, "wall")
        expect(page.get_by_label("Token")).to_be_visible()


def test_a_standby_points_to_the_owner(page):
    owner = {"instance": "east", "url": "http://127.0.0.1:1"}
    standby = {"role": "standby", "instance": "west", "epoch": 3, "owner": owner, "etcd": None}
    with feed_altered(page, standby=standby):
        expect(page.get_by_role("link", name="east")).to_have_attribute("href", owner["url"])
        expect(page.get_by_role("button", name="Manual")).to_be_disabled()
        owner["url"] = "javascript:alert(1)"
        expect(page.locator(".banner:visible")).to_contain_text("The owner is east.")
        assert page.get_by_role("link", name="east").count() == 0


def test_the_page_goes_stale_when_scans_stop_or_the_service_hangs_or_ends(page, rig):
    banner, manual = page.get_by_role("alert"), page.get_by_role("button", name="Manual")

    def goes_stale(words):
        expect(banner).to_contain_text(re.compile(f"Stale.*{words}"))
        expect(manual).to_be_disabled()
        expect(page.locator(".faceplate .pv")).to_have_css("text-decoration-line", "line-through")
        expect(page).to_have_title(re.compile("^STALE"))

    with feed_altered(page, healthy=False):
        goes_stale("scans of column have stopped")
    expect(manual).to_be_enabled()

    rig.signal_service(signal.SIGSTOP)
    try:
        page.evaluate("() => { const now = Date.now; Date.now = () => now() + 4000; }")  # spares the wait
        goes_stale("No connection")
    finally:
        rig.signal_service(signal.SIGCONT)
    expect(manual).to_be_enabled()

    entries = audit(rig)
    enter(page, "set point", "92")
    expect(page.get_by_role("dialog")).to_be_visible()
    rig.stop_service()
    expect(page).to_have_title(re.compile("^STALE"))
    press(page, "Change")
    expect(page.locator(".faceplate .outcome")).to_contain_text("Not sent")
    goes_stale("No connection")
    assert max(plotted(page, "Set point")) > 90
    page.get_by_role("option").filter(has_text="bottom").click()
    expect(page.locator(".trend")).to_contain_text("No history: The service did not answer.")
    assert page.evaluate("document.querySelector('.chart').data.flatMap(line => line.y)") == []
    rig.start_service()
    expect(banner).to_be_hidden()
    expect(manual).to_be_enabled()
    assert [each for each in audit(rig)[len(entries) :] if each["what"] == "setpoint"] == []
