// The timeline under the map, which scrubs through the stored estimates.
/** @import { Site } from "./site.js" */
/** @import { Estimate } from "./types.js" */

import { json, route } from "./api.js";
import { field, find, setText } from "./dom.js";
import { timeOf } from "./site.js";
import { clockTime } from "./words.js";

const STEPS = 1000;
/** With no stored estimate this near, the page offers to make one from this much before. */
const NEAR_MS = 5000;

export class Timeline {
  #slider = field("#scrubber");
  /** The time that the slider spans, fixed while history is shown. @type {number[] | undefined} */ #spanMs;
  /** The time chosen, if nothing is stored near it. @type {number | undefined} */ #gapMs;
  #isSeeking = false;
  /** Why the last step failed. */
  trouble = "";

  /** @param {() => Site} site */
  constructor(site) {
    const attempt = (/** @type {Promise<unknown>} */ work) =>
      work.then(() => "", (error) => error.message).then((trouble) => Object.assign(this, { trouble })).then(site().changed);
    this.#slider.oninput = () => attempt(this.#seek(site()));
    find("#go-live").onclick = () => {
      this.trouble = "";
      site().hold(undefined);
    };
    find("#estimate-here").onclick = () => {
      const [from, to] = [NEAR_MS, 0].map((backMs) => new Date((this.#gapMs ?? 0) - backMs).toISOString());
      attempt(site().estimate({ from, to }).then(() => (this.#gapMs = undefined)));
    };
  }

  /** One request at a time, ending on wherever the slider has got to. @param {Site} site */
  async #seek(site) {
    if (this.#isSeeking) return;
    this.#isSeeking = true;
    try {
      for (let step = -1; step !== this.#slider.valueAsNumber; ) {
        step = this.#slider.valueAsNumber;
        site.hold(step === STEPS ? undefined : await this.#stored(site, step / STEPS));
      }
    } finally {
      this.#isSeeking = false;
    }
  }

  /** @param {Site} site @param {number} share @returns {Promise<Estimate | undefined>} */
  async #stored({ name, latest }, share) {
    if (!latest?.time) {
      const { estimates } = await json(route(name, "/estimates?order=desc&limit=200"));
      return estimates[Math.floor((1 - share) * (estimates.length - 1))];
    }
    if (!this.#spanMs) {
      const { rounds } = await json(route(name, "/rounds?from=1970-01-01T00:00:00Z&limit=1"));
      this.#spanMs = [Date.parse(rounds[0]?.time ?? latest.time), timeOf(latest)];
    }
    const wantedMs = this.#spanMs[0] + share * (this.#spanMs[1] - this.#spanMs[0]);
    const nearest = async (/** @type {string} */ side) => (await json(route(name, `/estimates?limit=1&${side}=${new Date(wantedMs).toISOString()}`))).estimates[0];
    const found = (await nearest("order=desc&to")) ?? (await nearest("from")) ?? latest;
    this.#gapMs = Math.abs(timeOf(found) - wantedMs) > NEAR_MS ? wantedMs : undefined;
    return found;
  }

  /** @param {Site} site @param {Estimate} estimate */
  show(site, estimate) {
    if (!site.held && !this.#isSeeking) {
      this.#slider.valueAsNumber = STEPS;
      this.#spanMs = this.#gapMs = undefined;
    }
    const text = estimate.time ? clockTime(timeOf(estimate)) : `round ${estimate.last_round}`;
    setText(find("#shown-time"), text);
    this.#slider.ariaValueText = site.held ? text : "latest";
    field("#go-live").disabled = !site.held;
    find("#estimate-here").hidden = this.#gapMs === undefined;
  }

  /** What to say over the map while it shows history. */
  get notice() {
    return this.#gapMs === undefined ? "An earlier estimate, not the live one." : `Nothing is stored for ${clockTime(this.#gapMs)}. This is the nearest estimate.`;
  }
}
