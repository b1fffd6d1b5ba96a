// Signs in, follows the feed, and keeps the frame and the open view up to date.
//
// A view or a part is an object with an `element`, and an `update(scene)` that is called whenever
// anything may have changed. The scene is `{feed, unit, loop}`.

import { token } from "./api.js";
import { fill, html, setAttribute } from "./dom.js";
import { Feed } from "./feed.js";
import { AlarmLine } from "./parts/alarm-line.js";
import { Banners } from "./parts/banners.js";
import { Header } from "./parts/header.js";
import { signIn } from "./parts/sign-in.js";
import { isStale } from "./permission.js";
import { here, takeToken } from "./place.js";
import { AlarmsView } from "./views/alarms.js";
import { AuditView } from "./views/audit.js";
import { DevicesView } from "./views/devices.js";
import { HealthView } from "./views/health.js";
import { LoopsView } from "./views/loops.js";
import { Overview } from "./views/overview.js";
import { PairingView } from "./views/pairing.js";
import { TuningView } from "./views/tuning.js";

const VIEWS = new Map([
  ["overview", Overview],
  ["loops", LoopsView],
  ["alarms", AlarmsView],
  ["devices", DevicesView],
  ["pairing", PairingView],
  ["tuning", TuningView],
  ["health", HealthView],
  ["audit", AuditView],
]);
const FEW_LOOPS = 20; // with more, or with several units, the page opens at the overview

class Page {
  #header = new Header([...VIEWS.keys()]);
  #alarmLine = new AlarmLine();
  #banners = new Banners();
  #main = html("main");
  #views = new Map(); // by view and unit, so that nothing typed for one unit can reach another

  constructor(feed) {
    this.feed = feed;
    fill(document.body, this.#header.element, this.#alarmLine.element, this.#banners.element, this.#main);
  }

  update() {
    const { feed } = this;
    const place = here();
    const unit = feed.units.find((each) => each.name === place.unit) ?? feed.units[0];
    const opening = feed.units.length > 1 || unit.loops.length > FEW_LOOPS ? "overview" : "loops";
    const name = VIEWS.has(place.view) ? place.view : opening;
    const scene = { feed, unit, loop: unit.loopNamed.get(place.loop) ?? unit.loops[0] };

    const stale = name === "overview" ? feed.lost : isStale(feed, unit);
    setAttribute(this.#main, "data-stale", stale);
    document.title = `${isStale(feed, unit) ? "STALE · " : ""}${unit.name} · Loopwright`;
    this.#header.update(scene, name);
    this.#alarmLine.update(scene);
    this.#banners.update(scene);
    const key = `${name} ${unit.name}`;
    try {
      this.#open(name, key).update(scene);
    } catch (error) {
      // A view that has failed must not stay up with old values that look live.
      this.#views.delete(key);
      fill(this.#main, html("p.empty", {}, `This view cannot be shown: ${error.message}`));
      reportError(error);
    }
  }

  #open(name, key) {
    if (!this.#views.has(key)) this.#views.set(key, new (VIEWS.get(name))());
    const view = this.#views.get(key);
    if (!view.element.isConnected) {
      fill(this.#main, view.element);
      view.opened?.();
    }
    return view;
  }
}

async function operate() {
  const feed = new Feed();
  const waiting = html("p.waiting", { role: "status" }, "Connecting to the service…");
  let page = null;
  const update = () => {
    if (feed.units.length) (page ??= new Page(feed)).update();
    else if (feed.failure) waiting.textContent = `${feed.failure.message} Trying again…`;
  };
  fill(document.body, waiting);
  const session = new AbortController();
  const { signal } = session;
  addEventListener("hashchange", update, { signal });
  document.addEventListener("visibilitychange", () => (update(), feed.pollNow()), { signal });
  const timer = setInterval(() => feed.lost && update(), 500); // a request that hangs reports nothing
  await feed.follow(update);
  clearInterval(timer);
  session.abort();
}

// Held down, Enter would acknowledge one alarm after another, or undo a retune again and again.
addEventListener("keydown", (event) => event.key === "Enter" && event.repeat && event.preventDefault());
takeToken();
addEventListener("hashchange", () => takeToken() && location.reload());
for (let refused = false; ; refused = true) {
  if (!token.get()) token.set(await signIn(refused));
  await operate();
  token.forget();
}
