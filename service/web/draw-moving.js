// Paints what moves: trails, bodies, and where a survey by walking should go next.
/** @import { Pen } from "./pen.js" */
/** @import { Site } from "./site.js" */
/** @import { Body, Estimate, TrackPoint } from "./types.js" */

import { apart, moved } from "./motion.js";
import { countUpTo, timeOf } from "./tracks.js";

const TRACK_TONES = 5;
/** Points nearer than this add nothing to a trail. */
const LEAST_STEP_PX = 1.5;
/** A long stroke that crosses itself is slow to paint. */
const STROKE_POINTS = 100;
const ARROW_PX = 26;

/** The tone of each thing that moves. A body's tags take the body's. @param {Site} site @param {Estimate} estimate */
export function movingTones({ description }, { nodes, bodies = [] }) {
  const carriers = new Map(Object.entries(description.bodies ?? {}).flatMap(([name, { tags }]) => Object.keys(tags).map((tag) => [tag, name])));
  const leaders = [...bodies, ...nodes.filter((node) => node.mobile && !carriers.has(node.id))];
  const tones = new Map(leaders.map(({ id }, index) => [id, `track-${index % TRACK_TONES}`]));
  carriers.forEach((name, tag) => tones.set(tag, tones.get(name) ?? "moving"));
  return { tones, carriers };
}

/** A trail breaks where there was no position, or no sure one. @param {Pen} pen @param {TrackPoint[]} points */
function strokes(pen, points, mustBeSure = true) {
  /** @type {number[][][]} */ const lines = [[]];
  for (const { position, status, stale } of points) {
    const line = lines[lines.length - 1];
    const spot = position && (status === "located" || !mustBeSure) && !stale && pen.view.project(position);
    if (!spot) {
      if (line.length) lines.push([]);
    } else if (!line.length || apart(spot, line[line.length - 1]) >= LEAST_STEP_PX) {
      if (line.push(spot) >= STROKE_POINTS) lines.push([spot]);
    }
  }
  return lines;
}

/** @param {Pen} pen @param {Site} site @param {Estimate} estimate */
export function drawTrails(pen, site, estimate) {
  const { tones, carriers } = movingTones(site, estimate);
  const [nowMs, tracks] = [site.cursorMs ?? timeOf(estimate), site.tracks?.byId];
  const isOneChosen = site.node !== undefined && tracks?.has(site.node);
  for (const [id, points] of site.trailS ? (tracks ?? []) : []) {
    if (!tones.has(id) || (carriers.has(id) && id !== site.node)) continue;
    const [first, next] = [nowMs - 1000 * site.trailS, nowMs].map((ms) => countUpTo(points, ms));
    const [tone, alpha] = [tones.get(id) ?? "moving", isOneChosen && id !== site.node ? 0.25 : 0.85];
    if (site.trailS === Infinity) pen.lines(strokes(pen, points.slice(Math.max(next - 1, 0))), tone, 1, [], alpha / 3);
    const passed = points.slice(first, next);
    if (passed.some(({ status }) => status === "ambiguous")) pen.lines(strokes(pen, passed, false), tone, 1, [2, 3], alpha / 2);
    pen.lines(strokes(pen, passed), tone, 2, [], alpha);
  }
}

/** Its outline through its tags, and an arrow along its heading. @param {Pen} pen @param {Site} site @param {Body} body @param {string} tone */
export function drawBody(pen, site, { id, position, heading_deg: headingDeg }, tone) {
  if (!position) return;
  const [x, y] = pen.view.project(position);
  pen.ring([x, y], 3, tone, 2);
  if (headingDeg == null || pen.view.axes[1] !== 1) return;
  const pose = { mirrored: false, turnRad: (headingDeg * Math.PI) / 180, shift: position };
  const tags = Object.values(new Map(Object.entries(site.description.bodies ?? {})).get(id)?.tags ?? {});
  const outline = tags.toSorted((a, b) => Math.atan2(a[1], a[0]) - Math.atan2(b[1], b[0]));
  pen.shape(outline.map((tag) => pen.view.project(moved(pose, tag))), 0.2, tone, 1.5);
  const reach = Math.max(ARROW_PX, ...tags.map((tag) => tag[0] * pen.view.scale + ARROW_PX / 1.5));
  const onScreen = (/** @type {number[]} */ spot) => moved({ mirrored: false, turnRad: -pose.turnRad, shift: [x, y] }, spot);
  pen.lines([[[x, y], onScreen([reach, 0])]], "ink", 2);
  pen.shape([[reach + 4, 0], [reach - 5, 4], [reach - 5, -4]].map(onScreen), 1, "ink");
}

/** @param {Pen} pen @param {Estimate} estimate */
export function drawWalk(pen, { verdict, nodes }) {
  const goal = verdict?.steps.find((step) => step.action === "walk")?.position;
  if (!goal) return;
  const [spot, walker] = [pen.view.project(goal), nodes.find((node) => node.mobile && node.position)?.position];
  if (walker) pen.lines([[pen.view.project(walker), spot]], "good", 2, [8, 6]);
  pen.ring(spot, 22, "good", 3, [6, 4]);
  pen.label("Walk here", [spot[0] + 14, spot[1] - 16], "good", true);
}
