// Retuning: edit the gains or load a file, preview them on the model, and only then apply.

import { get, post, postQuery, unitPath } from "../api.js";
import { button, disable, fill, html, onSingleClick, setText } from "../dom.js";
import { count, timestamp } from "../format.js";
import { confirmed } from "../parts/confirm.js";
import { Draft } from "../parts/draft.js";
import { Fetched } from "../parts/fetched.js";
import { gainsTable } from "../parts/gains-table.js";
import { Outcome } from "../parts/outcome.js";
import { discard } from "../parts/plot.js";
import { preview } from "../parts/preview.js";
import { differences } from "../parts/terms.js";
import { stopIf, whyDisabled, whyLocked } from "../permission.js";

const VERIFYING = { timeout: 300 }; // s
const LARGEST_FILE = 2 ** 20; // bytes
const INVITATION = "Change a gain or load a file, then preview. Nothing is applied until you press Apply.";

async function base64(file) {
  if (file.size > LARGEST_FILE)
    throw new Error(`${file.name} is over the page's limit of 1 MiB; use loopwright ctl.`);
  return btoa(
    Array.from(new Uint8Array(await file.arrayBuffer()), (byte) => String.fromCharCode(byte)).join(""),
  );
}

export class TuningView {
  #inForce = new Fetched(() => this.#takeInForce());
  #draft = null;
  #previewed = null; // the tuning that was previewed, with the service's answer; any edit drops it
  #basis = null; // the revision in force when the draft was last brought up to date
  #edits = 0;
  #outcome = new Outcome();
  #search = html("span");
  #source = html("span.note");
  #fields = html("div.fields");
  #findings = html("div.preview");
  #whyDisabled = html("span.why-disabled");
  #file = html("input", {
    type: "file",
    accept: ".toml",
    hidden: true,
    onchange: () => this.#act(() => this.#load()),
  });
  #buttons = {
    load: button("Load a file…", () => this.#file.click()),
    revert: button("Discard edits", () => this.#begin(this.#inForce.value.tuning)),
    verify: button("Preview", () => this.#act(() => this.#preview()), { class: "primary" }),
    apply: button("Apply", () => this.#act(() => this.#apply()), { class: "primary" }),
    undo: button(
      "Undo last retune",
      onSingleClick(() => this.#act(() => this.#undo())),
    ),
  };
  #lastRetune = html("span.note");
  element = html(
    "div.halves.tuning",
    {},
    html(
      "section.panel",
      {},
      html("div.toolbar", {}, html("h2", {}, "Gains"), this.#search, this.#source),
      this.#fields,
      html(
        "div.toolbar.foot",
        {},
        this.#buttons.verify,
        this.#buttons.load,
        this.#buttons.revert,
        this.#file,
        this.#whyDisabled,
      ),
    ),
    html(
      "section.panel",
      { "aria-label": "Preview" },
      html("div.toolbar", {}, html("h2", {}, "Preview"), this.#outcome.element),
      this.#findings,
      html("div.toolbar.foot", {}, this.#buttons.apply, this.#buttons.undo, this.#lastRetune),
    ),
  );

  update(scene) {
    const { feed, unit } = (this.scene = scene);
    this.#inForce.want(unit.version, () => get(unitPath(unit, "tuning")), { keep: true });
    const unread = this.#inForce.error?.message ?? (this.#draft ? null : "Loading the tuning…");
    const blocked = whyDisabled(feed, unit, "engineer") ?? unread;
    const { load, revert, verify, apply, undo } = this.#buttons;
    const untouched = this.#draft?.touched ? null : "Nothing has been changed.";
    const unverified = this.#previewed?.answer.acceptable
      ? null
      : "Preview the tuning first. It must pass verification.";
    const last = this.#inForce.value?.undo;
    setText(this.#whyDisabled, blocked);
    const locked = Boolean(whyLocked(feed, unit, "engineer"));
    for (const field of this.#fields.querySelectorAll("input")) field.readOnly = locked;
    disable(load, blocked);
    disable(revert, untouched);
    disable(verify, blocked ?? untouched);
    const outdated = this.#inForce.pending ? "The tuning in force has changed." : null;
    disable(apply, blocked ?? unverified ?? outdated);
    disable(undo, blocked ?? (last ? null : "There is no retune to undo."));
    setText(this.#lastRetune, last && `Retuned at ${timestamp(last.time)} by ${last.who}`);
    setText(this.#source, this.#draft?.file ? `From ${this.#draft.file}` : unit.unverified);
  }

  /** Edits outlive a change by someone else, and a preview does not: it was made against the old tuning. */
  #takeInForce() {
    const { value, error } = this.#inForce;
    if (error) return this.update(this.scene);
    if (value.revision === this.#basis) {
      // A reload or a restart, which may have brought another model.
      if (this.#previewed) this.#forget("The unit's files have been reloaded. Preview again.");
      return this.update(this.scene);
    }
    this.#basis = value.revision;
    if (!this.#draft?.touched) return this.#begin(value.tuning);
    if (!this.#draft.file) this.#edit(this.#draft.over(value.tuning));
    this.#forget("The tuning in force has changed meanwhile. Check your edits, and preview them again.");
  }

  #begin(tuning, file) {
    this.#edit(new Draft(tuning, file));
    this.#forget();
  }

  #edit(draft) {
    const table = gainsTable((this.#draft = draft), () => this.#forget());
    fill(this.#search, table.search);
    fill(this.#fields, table.element);
  }

  #forget(why = INVITATION) {
    this.#previewed = null;
    this.#edits++;
    for (const chart of this.#findings.querySelectorAll(".chart")) discard(chart);
    fill(this.#findings, html("p.empty", {}, why));
    this.update(this.scene);
  }

  async #act(work) {
    await this.#outcome.of(work, { subject: `The tuning of ${this.scene.unit.name}` });
    this.update(this.scene);
  }

  async #load() {
    const [file] = this.#file.files;
    this.#file.value = "";
    if (!file) return null;
    const { tuning } = await postQuery("page/read-tuning", { name: file.name, content: await base64(file) });
    this.#begin(tuning, file.name);
    return this.#preview();
  }

  async #preview() {
    const tuning = this.#draft.tuning();
    const changes = differences(this.#inForce.value.tuning, tuning);
    if (!changes.length) return "That is the tuning in force.";
    this.#forget("Verifying against the model…");
    const edits = this.#edits;
    try {
      const answer = await postQuery(unitPath(this.scene.unit, "tuning/preview"), { tuning }, VERIFYING);
      if (edits !== this.#edits) return null;
      this.#previewed = { tuning, answer, changes };
      fill(this.#findings, preview(this.scene.unit, answer, changes));
    } catch (failure) {
      this.#forget();
      throw failure;
    }
    return null;
  }

  async #apply() {
    const previewed = this.#previewed;
    const doubt = previewed.answer.proposed ? "" : " It has not been verified.";
    const terms = count(previewed.changes.length, "term");
    const detail = `${terms} will change.${doubt} You can undo it in one step.`;
    if (!(await confirmed(`Retune ${this.scene.unit.name}?`, detail, "Retune"))) return null;
    stopIf(previewed !== this.#previewed && "The tuning or the model changed before you confirmed.");
    await this.#send("tuning", { tuning: previewed.tuning, replaces: previewed.answer.revision });
    return "Applied.";
  }

  async #undo() {
    await this.#send("tuning/undo", { replaces: this.#inForce.value.revision });
    return "Undone: the earlier tuning is in force again.";
  }

  async #send(route, body) {
    const { feed, unit } = this.scene;
    stopIf(whyDisabled(feed, unit, "engineer"));
    this.#outcome.say("Verifying and applying…");
    await post(unitPath(unit, route), body, VERIFYING);
    this.#basis = null;
    this.#inForce.expire();
    this.#begin(body.tuning ?? this.#inForce.value.tuning);
    feed.pollNow();
  }
}
