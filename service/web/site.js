// What the page knows of the network that it shows. Views listen, and draw it again.
/** @import { Bridge, Description, Estimate } from "./types.js" */

import { follow, ifAny, json, route } from "./api.js";
import { causeOf } from "./dom.js";
import { FloorPlan } from "./floor-plan.js";
import { Tracks, axesDiffer, timeOf } from "./tracks.js";
import { naturalOrder } from "./words.js";

const SAMPLE_MS = 500;
const MOST_SAMPLES = 600;
/** Nodes and links over all samples, which bounds the memory. */
const MOST_ITEMS = 300_000;
const LEAST_STALE_MS = 3000;
/** The slowest boards send every 5 s. A longer pause is an outage. */
const LONGEST_PAUSE_MS = 8000;
/** The service takes in an upload a thousand rounds at a time, and live rounds a few at a time. */
const MOST_LIVE_ROUNDS = 200;

const NO_RANK = { rigid: false, rank: 0, needed: 0 };
/** What a network with no rounds shows. @type {Estimate} */
export const NO_ESTIMATE = {
  time: null, last_round: 0, frame: "anchor_free", reference_node: null, antenna_delay: null, nodes: [], links: [], warnings: [], solver: { receptions_used: 0 },
  rigidity: { clock: NO_RANK, distance: NO_RANK, joint: NO_RANK, globally_rigid: false, suggested_links: [], advice: [] },
};

/** Whether some of the stored estimates followed each other as only live ones do. @param {Estimate[]} estimates Oldest first. */
function wereLive(estimates) {
  const steps = estimates.slice(1).map((next, index) => [next.last_round - estimates[index].last_round, timeOf(next) - timeOf(estimates[index])]);
  return steps.slice(-10).filter(([rounds, ms]) => rounds > 0 && rounds < MOST_LIVE_ROUNDS && ms < LONGEST_PAUSE_MS).length >= 2;
}

export class Site {
  /** @type {Description} */ description = { dimensions: 3, link_bias_m: 0.1 };
  /** @type {Estimate | undefined} */ latest;
  /** One from history or a batch, shown in place of the latest. @type {Estimate | undefined} */ held;
  /** The time that playback has reached, unless it is at the end. @type {number | undefined} */ cursorMs;
  /** The time that the user has chosen to look at. */ spanMs = [-Infinity, Infinity];
  /** Recent estimates for the charts, oldest first. @type {Estimate[]} */ samples = [];
  /** The tracks that the stream has brought. */ recent = new Tracks();
  /** The tracks that were read from the service. @type {Tracks | undefined} */ stored;
  /** Goes up when stored tracks have changed. */ revision = 0;
  /** The user's choices, if any. @type {{ trailS?: number, kind?: string }} */ choices = {};
  /** @type {Bridge[]} */ bridges = [];
  /** @type {string | undefined} */ node;
  /** @type {string[] | undefined} */ link;
  /** Undefined until the first try has ended. @type {boolean | undefined} */ isConnected;
  /** What is being waited for, or why it failed. */ activity = "";
  isLoaded = false;
  #hasBeenLive = false;
  #edits = 0;
  /** When the latest round came, and the pause before it. */
  #heardMs = -Infinity;
  #pauseMs = 0;

  /** @param {string} name @param {number} nodeCount @param {() => void} changed */
  constructor(name, nodeCount, changed) {
    this.name = name;
    this.changed = changed;
    this.plan = new FloorPlan(name, changed);
    this.close = follow(name, nodeCount > 50 ? 4 : 20, this.#take.bind(this), (isOpen) => {
      this.isConnected = isOpen;
      // A failure here also ends the stream, which shows it and tries again.
      if (isOpen) this.#load().catch(() => {});
      changed();
    });
  }

  /** Whether its rounds came from a file, and not from boards. */
  get isRecording() {
    return this.isLoaded && this.latest !== undefined && !this.#hasBeenLive && !this.bridges.length;
  }

  /** Whether it has rounds, but no estimate of them yet. */
  get isEstimating() {
    return !this.latest && Boolean(this.description.round_count);
  }

  get isHistory() {
    return this.held !== undefined || this.cursorMs !== undefined;
  }

  /** The tracks to draw. */
  get tracks() {
    return this.isRecording || this.isHistory ? this.stored : this.recent;
  }

  /** Whether the boards or the tracks that are shown were stored before the map's axes changed. */
  get hasOldAxes() {
    return [this.held, this.tracks?.madeWith].some((old) => axesDiffer(old, this.latest));
  }

  get trailS() {
    return this.choices.trailS ?? (this.isRecording ? Infinity : 10);
  }

  get shown() {
    const estimate = this.held ?? this.latest ?? NO_ESTIMATE;
    return this.cursorMs !== undefined && this.stored?.covers(this.cursorMs) ? this.stored.at(estimate, this.cursorMs) : estimate;
  }

  /** The milliseconds since the last round if that is too long for live data, or else 0. */
  get staleMs() {
    const silentMs = Date.now() - this.#heardMs;
    return silentMs > Math.max(LEAST_STALE_MS, 3 * this.#pauseMs) ? silentMs : 0;
  }

  /** Reads what others may change, and the stream does not tell of. */
  async refresh() {
    const edits = this.#edits;
    const [description, { bridges }] = await Promise.all([json(route(this.name)), json(route(this.name, "/bridges"))]);
    if (edits === this.#edits) this.description = description;
    this.bridges = bridges;
    this.changed();
  }

  async #load() {
    const [{ estimates }] = await Promise.all([json(route(this.name, "/estimates?kind=live&order=desc&limit=120")), this.refresh(), this.plan.load()]);
    const firstMs = this.samples.length ? timeOf(this.samples[0]) : Infinity;
    this.#hasBeenLive ||= wereLive(estimates.reverse());
    this.samples.unshift(.../** @type {Estimate[]} */ (estimates).filter((old) => timeOf(old) < firstMs));
    this.isLoaded = true;
    this.changed();
  }

  /** @param {Estimate} estimate @param {boolean} isNew */
  #take(estimate, isNew) {
    // An old recording that was just uploaded, or a backlog, is not live however fast it comes.
    const ageMs = estimate.time ? Date.now() - timeOf(estimate) : Infinity;
    const newRounds = estimate.last_round - (this.latest?.last_round ?? 0);
    if (isNew && newRounds > 0 && (estimate.time ? ageMs < 60_000 : newRounds < MOST_LIVE_ROUNDS)) {
      const pauseMs = Date.now() - this.#heardMs;
      this.#pauseMs = pauseMs < LONGEST_PAUSE_MS ? pauseMs : 0;
      this.#heardMs = Date.now();
      // What was said of it as a recording holds no longer.
      if (this.isRecording && newRounds < MOST_LIVE_ROUNDS) this.activity = "";
      this.#hasBeenLive ||= newRounds < MOST_LIVE_ROUNDS;
    } else if (estimate.time) {
      this.#heardMs = Math.max(this.#heardMs, Date.now() - Math.max(ageMs, 0));
    }
    estimate.nodes.sort((a, b) => naturalOrder(a.id, b.id));
    this.latest = estimate;
    const last = this.samples.at(-1);
    if (!last || Math.abs(timeOf(estimate) - timeOf(last)) >= SAMPLE_MS) this.samples.push(estimate);
    const most = Math.min(MOST_SAMPLES, MOST_ITEMS / (estimate.nodes.length + estimate.links.length));
    this.samples.splice(0, this.samples.length - most);
    if (axesDiffer(this.recent.madeWith, estimate)) this.recent = new Tracks();
    this.recent.follow(estimate);
    this.changed();
  }

  /** Goes back to the newest estimate. */
  release() {
    this.held = this.cursorMs = undefined;
    this.activity = "";
    this.changed();
  }

  /** Changes the description as it is now on the service, and shows the effect. @param {(description: Description) => void} edit */
  async describe(edit) {
    const description = await json(route(this.name));
    edit(description);
    await json(route(this.name), "PUT", description);
    await this.follow();
  }

  /** Shows the effect of a change that was made on the service. A recording is estimated again as a whole. */
  async follow() {
    this.#edits += 1;
    await this.refresh();
    this.recent = new Tracks();
    this.release();
    if (this.isRecording && (await this.smooth())) return;
    const estimate = await ifAny(json(route(this.name, "/estimates/latest")));
    if (estimate) this.#take(estimate, false);
  }

  /** Estimates from all rounds at once, which also smooths the tracks. Returns whether that worked. */
  async smooth() {
    this.activity = "Estimating from the whole recording…";
    this.changed();
    try {
      this.#take(await this.estimate({}), false);
      this.activity = "";
    } catch (error) {
      this.activity = `This is the estimate from the newest rounds only: ${causeOf(error)}.`;
    }
    this.changed();
    return !this.activity;
  }

  /** Makes a batch estimate. @param {{ from?: string, to?: string }} span @returns {Promise<Estimate>} */
  async estimate(span) {
    const estimate = await json(route(this.name, "/estimates"), "POST", span);
    this.revision += 1;
    return estimate;
  }
}
