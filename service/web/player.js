// The timeline under the map, which plays the stored tracks and estimates.
/** @import { Site } from "./site.js" */
/** @import { Estimate } from "./types.js" */

import { json, route } from "./api.js";
import { causeOf, field, find, setText } from "./dom.js";
import { Tracks, UNTIMED_ROUND_MS, axesDiffer, spanQuery, timeOf } from "./tracks.js";
import { clockTime } from "./words.js";

const STEPS = 1000;
/** With no stored estimate this near, the page offers to make one from this much before. */
const NEAR_MS = 5000;
/** The service stores an estimate about this often. */
const STORED_EVERY_MS = 1000;
/** How much before the cursor a part of a long span begins. */
const LEAD_MS = 60_000;

/** A recording was never live, so the service runs it through the live estimator on request. @param {Site} site */
export function kindOf({ choices, isRecording }) {
  const kind = choices.kind ?? (isRecording ? "smoothed" : "live");
  return kind === "live" && isRecording ? "replayed" : kind;
}

export class Player {
  #slider = field("#scrubber");
  /** @type {Site | undefined} */ #site;
  /** The time of the oldest round. @type {number | undefined} */ #firstMs;
  /** The end of the slider, which stays put while history is shown. */ #lastMs = 0;
  /** The time chosen, if no estimate is stored near it. @type {number | undefined} */ #gapMs;
  /** The cursor for which an estimate was last read, and what tracks were last read. */
  #soughtMs = NaN;
  #tracksKey = "";
  #isReading = false;
  /** When the cursor last moved on, while it plays. @type {number | undefined} */ #playedAt;

  /** @param {() => Site} site */
  constructor(site) {
    this.#slider.oninput = () => {
      const [fromMs, toMs] = this.#ends(site());
      this.#moveTo(site(), fromMs + ((toMs - fromMs) * this.#slider.valueAsNumber) / STEPS);
    };
    find("#play").onclick = () => {
      this.#playedAt = this.#playedAt === undefined ? performance.now() : undefined;
      const [fromMs, toMs] = this.#ends(site());
      const isAtEnd = (site().cursorMs ?? Infinity) >= toMs;
      if (isAtEnd) site().cursorMs = site().isRecording || Number.isFinite(site().spanMs[0]) ? fromMs : Math.max(fromMs, toMs - LEAD_MS);
      site().changed();
    };
    find("#go-live").onclick = () => site().release();
    find("#estimate-here").onclick = () => this.#attempt(site(), async () => {
      const gapMs = this.#gapMs ?? 0;
      site().held = await site().estimate(spanQuery([gapMs - NEAR_MS, gapMs]));
      this.#gapMs = undefined;
    });
  }

  /** @param {Site} site */
  #ends({ spanMs }) {
    return [Math.max(spanMs[0], this.#firstMs ?? this.#lastMs), Math.min(spanMs[1], this.#lastMs)];
  }

  /** @param {Site} site @param {number} ms */
  #moveTo(site, ms) {
    const toMs = this.#ends(site)[1];
    if (ms >= toMs) this.#playedAt = undefined;
    if (ms >= this.#lastMs) return site.release();
    site.cursorMs = Math.min(ms, toMs);
    site.changed();
  }

  /** One request at a time. @param {Site} site @param {() => Promise<void>} work */
  async #attempt(site, work) {
    this.#isReading = true;
    await work().catch((error) => (site.activity = causeOf(error)));
    this.#isReading = false;
    site.changed();
  }

  /** Reads whatever is missing for the time that is shown. @param {Site} site @param {Estimate} latest */
  #fetch(site, latest) {
    if (this.#isReading || !site.isLoaded) return;
    const { cursorMs, isRecording } = site;
    const key = JSON.stringify([kindOf(site), site.spanMs, site.revision, this.#lastMs, isRecording || site.trailS]);
    const isUncovered = cursorMs !== undefined && latest.time && site.stored?.covers(cursorMs) === false;
    const isWanted = (isRecording || site.isHistory) && latest.nodes.some((node) => node.mobile);
    if (this.#firstMs === undefined) {
      this.#firstMs = latest.time ? timeOf(latest) : UNTIMED_ROUND_MS;
      this.#attempt(site, () => this.#open(site, latest));
    } else if (isWanted && (key !== this.#tracksKey || isUncovered)) {
      const leadMs = key === this.#tracksKey ? LEAD_MS : isRecording ? Infinity : Math.max(LEAD_MS, 1000 * site.trailS);
      this.#tracksKey = key;
      this.#attempt(site, () => this.#readTracks(site, latest.time ? (cursorMs ?? timeOf(site.shown)) - leadMs : -Infinity));
    } else if (cursorMs !== undefined && !isRecording && !(Math.abs(cursorMs - this.#soughtMs) < STORED_EVERY_MS)) {
      this.#soughtMs = cursorMs;
      this.#attempt(site, () => this.#readEstimate(site, latest, cursorMs));
    }
  }

  /** Finds where the rounds begin, and smooths a recording that has not been, or was in other axes. @param {Site} site @param {Estimate} latest */
  async #open(site, latest) {
    if (latest.time) {
      const { rounds } = await json(route(site.name, "/rounds?from=1970-01-01T00:00:00Z&limit=1"));
      if (site === this.#site) this.#firstMs = Date.parse(rounds[0]?.time ?? latest.time);
    }
    if (!site.isRecording) return;
    const { estimates } = await json(route(site.name, "/estimates?kind=batch&order=desc&limit=5"));
    if (!estimates.some((/** @type {Estimate} */ batch) => batch.last_round >= latest.last_round && !axesDiffer(batch, latest))) await site.smooth();
  }

  /** @param {Site} site @param {number} fromMs */
  async #readTracks(site, fromMs) {
    const [kind, waiting] = [kindOf(site), "Running the recording through the live estimator…"];
    site.stored = undefined;
    if (kind === "replayed") site.activity = waiting;
    site.changed();
    const tracks = await Tracks.load(site.name, kind, [Math.max(site.spanMs[0], fromMs), site.spanMs[1]]);
    if (kind === "replayed") tracks.madeWith = site.latest;
    else if (tracks.count) await tracks.findAxes(site.name, kind);
    site.stored = tracks;
    if (site.activity === waiting) site.activity = "";
  }

  /** @param {Site} site @param {Estimate} latest @param {number} ms */
  async #readEstimate(site, latest, ms) {
    const read = async (/** @type {string} */ query) => /** @type {Estimate[]} */ ((await json(route(site.name, `/estimates?${query}`))).estimates);
    const nearest = async (/** @type {string} */ side) => (await read(`limit=1&${side}=${new Date(ms).toISOString()}`))[0];
    const found = latest.time
      ? ((await nearest("order=desc&to")) ?? (await nearest("from")))
      : (await read("order=desc&limit=200")).find((old) => timeOf(old) <= ms);
    if (site.cursorMs === undefined) return;
    const held = found ?? latest;
    this.#gapMs = latest.time && Math.abs(timeOf(held) - ms) > NEAR_MS ? ms : undefined;
    // Tracks that were smoothed after the axes changed are drawn among the boards that they were made with.
    const smoothed = site.stored?.covers(ms) && kindOf(site) === "smoothed" ? site.stored.madeWith : undefined;
    site.held = axesDiffer(held, smoothed) ? smoothed : held;
  }

  /** @param {Site} site */
  #advance(site) {
    if (this.#playedAt === undefined || site.cursorMs === undefined) return;
    const isWaiting = this.#isReading && !site.stored?.covers(site.cursorMs);
    const elapsedMs = isWaiting ? 0 : performance.now() - this.#playedAt;
    this.#playedAt = performance.now();
    this.#moveTo(site, site.cursorMs + elapsedMs * Number(field("#speed").value));
  }

  /** Call it before each drawing. @param {Site} site */
  show(site) {
    if (site !== this.#site) [this.#site, this.#firstMs, this.#tracksKey] = [site, undefined, ""];
    const { latest } = site;
    if (!latest) return;
    this.#advance(site);
    if (site.cursorMs === undefined) [this.#lastMs, this.#soughtMs, this.#gapMs, this.#playedAt] = [timeOf(latest), NaN, undefined, undefined];
    this.#fetch(site, latest);
    const [[fromMs, toMs], ms] = [this.#ends(site), site.cursorMs ?? timeOf(site.held ?? latest)];
    const text = latest.time ? clockTime(ms) : `round ${Math.round(ms / UNTIMED_ROUND_MS)}`;
    this.#slider.valueAsNumber = toMs > fromMs ? Math.round((STEPS * (ms - fromMs)) / (toMs - fromMs)) : STEPS;
    this.#slider.ariaValueText = site.isHistory ? text : "latest";
    setText(find("#shown-time"), text);
    setText(find("#play"), this.#playedAt === undefined ? "Play" : "Pause");
    setText(find("#go-live"), site.isRecording ? "End" : "Latest");
    field("#play").disabled = toMs <= fromMs;
    field("#go-live").disabled = !site.isHistory;
    find("#estimate-here").hidden = this.#gapMs === undefined;
  }

  /** What to say over the map while it shows a live network's history. */
  get notice() {
    return this.#gapMs === undefined ? "This is an earlier time, and not the live map." : `No estimate is stored for ${clockTime(this.#gapMs)}. This is the nearest one.`;
  }
}
