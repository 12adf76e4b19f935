// Where the moving nodes and the bodies were, over time.
/** @import { Estimate, TrackPoint } from "./types.js" */

import { json, route } from "./api.js";
import { sigmaM } from "./words.js";

/** Rounds with no time are counted as this long. */
export const UNTIMED_ROUND_MS = 100;
/** Bounds the memory. A longer span is loaded a part at a time. */
const MOST_POINTS = 200_000;
/** A smaller shift of a board is the estimate settling, and not a change of axes. */
const LEAST_SHIFT_M = 0.3;

/** Milliseconds. @param {Estimate} estimate */
export const timeOf = (estimate) => (estimate.time ? Date.parse(estimate.time) : UNTIMED_ROUND_MS * estimate.last_round);

/**
 * Whether at least half of the still boards are clearly elsewhere, as after the map was anchored, turned or mirrored.
 * @param {Estimate | undefined} one @param {Estimate | undefined} other
 */
export function axesDiffer(one, other) {
  const before = new Map(one?.nodes.map((node) => [node.id, node]));
  const shifted = (other?.nodes ?? []).flatMap(({ id, mobile, position, covariance }) => {
    const old = before.get(id);
    if (mobile || !position || !old?.position) return [];
    const sigma = (/** @type {number} */ axis) => Math.sqrt((covariance?.[axis]?.[axis] ?? 0) + (old.covariance?.[axis]?.[axis] ?? 0));
    return [old.position.some((m, axis) => Math.abs(m - (position[axis] ?? m)) > LEAST_SHIFT_M + 3 * sigma(axis))];
  });
  return shifted.length > 0 && shifted.filter(Boolean).length >= shifted.length / 2;
}

/** @param {Estimate} estimate */
const placesAMover = ({ nodes }) => nodes.some((node) => node.mobile && node.position);

/** The query for a span, with an open end left out. @param {number[]} spanMs @returns {Record<string, string>} */
export function spanQuery([fromMs, toMs]) {
  const ends = Object.entries({ from: fromMs, to: toMs }).filter(([, ms]) => Number.isFinite(ms));
  return Object.fromEntries(ends.map(([name, ms]) => [name, new Date(ms).toISOString()]));
}

/** The address of tracks of one kind. @param {string} network @param {string} kind @param {Record<string, string>} query */
export function tracksRoute(network, kind, query) {
  const isReplay = kind === "replayed";
  return route(network, `/tracks${isReplay ? "/replay" : ""}?${new URLSearchParams(isReplay ? query : { kind, ...query })}`);
}

/** How many of `points` are at or before `ms`. @param {{ ms: number }[]} points @param {number} ms */
export function countUpTo(points, ms) {
  let [low, high] = [0, points.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (points[middle].ms <= ms) low = middle + 1;
    else high = middle;
  }
  return low;
}

export class Tracks {
  /** Each node's and body's points, oldest first. @type {Map<string, (TrackPoint & { ms: number })[]>} */
  byId = new Map();
  /** The time for which nothing is missing. */
  coveredMs = [-Infinity, Infinity];
  count = 0;
  /** Two corners of a box round the located points. @type {number[][]} */ extent = [];
  /** An estimate in the axes of the points. @type {Estimate | undefined} */ madeWith;

  /** @param {string} network @param {string} kind @param {number[]} spanMs */
  static async load(network, kind, spanMs) {
    const tracks = Object.assign(new Tracks(), { coveredMs: [...spanMs] });
    const query = spanQuery(spanMs);
    if (kind !== "replayed") query.limit = "10000";
    for (;;) {
      /** @type {{ points: TrackPoint[], next_cursor?: string | null }} */
      const page = await json(tracksRoute(network, kind, query));
      const times = page.points.map((point) => tracks.#add(point, point.time ? Date.parse(point.time) : undefined));
      if (!page.next_cursor) return tracks;
      if (tracks.count >= MOST_POINTS) return Object.assign(tracks, { coveredMs: [spanMs[0], times.at(-1)] });
      query.cursor = page.next_cursor;
    }
  }

  /** Finds the estimate behind stored points: the newest batch, or the live one at which they begin. @param {string} network @param {string} kind */
  async findAxes(network, kind) {
    const firsts = [...this.byId.values()].map((points) => points.find((point) => point.position));
    const fromMs = Math.min(...firsts.map((point) => (point?.time ? point.ms : Infinity)));
    const query = kind === "smoothed" ? "kind=batch&order=desc" : `kind=live&${new URLSearchParams(spanQuery([fromMs, Infinity]))}`;
    this.madeWith = (await json(route(network, `/estimates?limit=5&${query}`))).estimates.find(placesAMover);
  }

  /** Returns the point's time. @param {TrackPoint} point @param {number | undefined} ms */
  #add(point, ms) {
    const points = this.byId.get(point.id) ?? [];
    this.byId.set(point.id, points);
    const timed = Object.assign(point, { ms: ms ?? UNTIMED_ROUND_MS * (points.length + 1) });
    points.push(timed);
    this.count += 1;
    const { position, status } = point;
    if (position && status === "located") {
      this.extent = [Math.min, Math.max].map((pick, side) => position.map((m, axis) => pick(m, this.extent[side]?.[axis] ?? m)));
    }
    return timed.ms;
  }

  /** Adds a live estimate's points, and forgets the oldest. @param {Estimate} estimate */
  follow(estimate) {
    const ms = timeOf(estimate);
    if (placesAMover(estimate)) this.madeWith = estimate;
    const moving = [...estimate.nodes.filter((node) => node.mobile), ...(estimate.bodies ?? []).map((body) => ({ ...body, body: true }))];
    for (const own of moving) {
      const points = this.byId.get(own.id) ?? [];
      const pose = "body" in own ? { body: true, heading_deg: own.heading_deg } : {};
      points.length = countUpTo(points, ms - 1);
      if (points.length > MOST_POINTS / moving.length) points.splice(0, points.length >> 2);
      this.#add({ time: null, id: own.id, status: own.status, position: own.position, stale: own.stale, sigma_m: sigmaM(own), ...pose }, ms);
    }
  }

  /** @param {number} ms */
  covers(ms) {
    return this.coveredMs[0] <= ms && ms <= this.coveredMs[1];
  }

  /** `estimate`, with all that moves put where it was at `ms`. @param {Estimate} estimate @param {number} ms @returns {Estimate} */
  at(estimate, ms) {
    /** @template {{ id: string }} Own @param {Own} own @returns {Own} */
    const then = (own) => {
      const points = this.byId.get(own.id);
      if (!points?.length) return own;
      const { status, position, sigma_m: sigma, stale = false, heading_deg, heading_sigma_deg } = points[Math.max(countUpTo(points, ms) - 1, 0)];
      // A track keeps the size of the error and not its shape.
      const covariance = position?.map((_, row) => position.map((_, column) => (row === column ? (sigma ?? 0) ** 2 / position.length : 0))) ?? null;
      const unknown = { rival_position: undefined, velocity: undefined, reason: undefined, silent_s: null };
      return { ...own, ...unknown, status, position, covariance, stale, heading_deg, heading_sigma_deg };
    };
    const links = estimate.links.filter((link) => !this.byId.has(link.a) && !this.byId.has(link.b));
    return { ...estimate, links, nodes: estimate.nodes.map(then), bodies: estimate.bodies?.map(then) };
  }
}
