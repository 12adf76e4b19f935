// What the page knows of the network that it shows. Views listen, and draw it again.
/** @import { Description, Estimate } from "./types.js" */

import { follow, json, route } from "./api.js";

const SAMPLE_MS = 500;
const MOST_SAMPLES = 600;
/** Nodes and links over all samples, which bounds the memory. */
const MOST_ITEMS = 300_000;
const TRAIL_POINTS = 120;
const LEAST_STALE_MS = 3000;
/** The slowest boards send every 5 s. A longer pause is an outage. */
const LONGEST_PAUSE_MS = 8000;

/** Milliseconds; rounds with no time are counted as a tenth of a second each. @param {Estimate} estimate */
export const timeOf = (estimate) => (estimate.time ? Date.parse(estimate.time) : 100 * estimate.last_round);

export class Site {
  /** @type {Description} */ description = { dimensions: 3, link_bias_m: 0.1 };
  /** @type {Estimate | undefined} */ latest;
  /** One from history or a batch, shown in place of the latest. @type {Estimate | undefined} */ held;
  /** Recent estimates for the charts, oldest first. @type {Estimate[]} */ samples = [];
  /** @type {Map<string, number[][]>} */ trails = new Map();
  /** @type {string | undefined} */ node;
  /** @type {string[] | undefined} */ link;
  /** Undefined until the first try has ended. @type {boolean | undefined} */ isConnected;
  /** When the latest round came, and the pause before it. */
  #heardMs = -Infinity;
  #pauseMs = 0;

  /** @param {string} name @param {number} nodeCount @param {() => void} changed */
  constructor(name, nodeCount, changed) {
    this.name = name;
    this.changed = changed;
    this.close = follow(name, nodeCount > 50 ? 4 : 20, this.#take.bind(this), (isOpen) => {
      this.isConnected = isOpen;
      // A failure here also ends the stream, which shows it and tries again.
      if (isOpen) this.#load().catch(() => {});
      changed();
    });
  }

  get shown() {
    return this.held ?? this.latest;
  }

  /** The milliseconds since the last round if that is too long for live data, or else 0. */
  get staleMs() {
    const silentMs = Date.now() - this.#heardMs;
    return silentMs > Math.max(LEAST_STALE_MS, 3 * this.#pauseMs) ? silentMs : 0;
  }

  async #load() {
    this.description = await json(route(this.name));
    const { estimates } = await json(route(this.name, "/estimates?kind=live&order=desc&limit=120"));
    const firstMs = this.samples.length ? timeOf(this.samples[0]) : Infinity;
    this.samples.unshift(.../** @type {Estimate[]} */ (estimates).filter((old) => timeOf(old) < firstMs).reverse());
    this.changed();
  }

  /** @param {Estimate} estimate @param {boolean} isNew */
  #take(estimate, isNew) {
    // An old recording that was just uploaded, or a backlog, is not live however fast it comes.
    const ageMs = estimate.time ? Date.now() - timeOf(estimate) : Infinity;
    if (isNew && estimate.last_round !== this.latest?.last_round && (!estimate.time || ageMs < 60_000)) {
      const pauseMs = Date.now() - this.#heardMs;
      this.#pauseMs = pauseMs < LONGEST_PAUSE_MS ? pauseMs : 0;
      this.#heardMs = Date.now();
    } else if (estimate.time) {
      this.#heardMs = Math.max(this.#heardMs, Date.now() - Math.max(ageMs, 0));
    }
    this.latest = estimate;
    const last = this.samples.at(-1);
    if (!last || Math.abs(timeOf(estimate) - timeOf(last)) >= SAMPLE_MS) this.samples.push(estimate);
    const most = Math.min(MOST_SAMPLES, MOST_ITEMS / (estimate.nodes.length + estimate.links.length));
    this.samples.splice(0, this.samples.length - most);
    for (const { id, mobile, position } of estimate.nodes) {
      if (mobile && position) this.trails.set(id, [...(this.trails.get(id) ?? []).slice(1 - TRAIL_POINTS), position]);
      else this.trails.delete(id);
    }
    this.changed();
  }

  /** @param {Estimate | undefined} estimate */
  hold(estimate) {
    this.held = estimate;
    this.changed();
  }

  /** Changes the description as it is now on the service, and shows the effect. @param {(description: Description) => void} edit */
  async describe(edit) {
    const description = await json(route(this.name));
    edit(description);
    this.description = await json(route(this.name), "PUT", description);
    const estimate = await json(route(this.name, "/estimates/latest"));
    this.trails.clear();
    this.held = undefined;
    this.#take(estimate, false);
  }

  /** Makes a batch estimate, and shows it. @param {{ from?: string, to?: string }} span */
  async estimate(span) {
    /** @type {Estimate} */
    const estimate = await json(route(this.name, "/estimates"), "POST", span);
    this.hold(estimate);
    return estimate;
  }
}
