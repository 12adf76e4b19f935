// Paints an estimate on the map. Every state has a shape or a mark as well as a colour.
/** @import { MapView } from "./map.js" */
/** @import { Site } from "./site.js" */
/** @import { Estimate, Fence, NodeEstimate, Tool } from "./types.js" */

import { drawBody, drawTrails, drawWalk, movingTones } from "./draw-moving.js";
import { rangeOf } from "./motion.js";
import { Pen } from "./pen.js";
import { fixed, linkState } from "./words.js";

/** The root of χ² with two degrees of freedom at 95 %. */
const ELLIPSE_SIGMAS = 2.448;
/** With more nodes in sight, only those that matter are named. Zooming in names the rest. */
const MOST_NAMED = 60;
/** The map's width for each label of a link in trouble. With more such links, their marks say enough until one end is selected. */
const LINK_NOTE_PX = 170;

/** @param {MapView} view @param {Site} site @param {Estimate} estimate @param {Tool} [tool] */
export function draw(view, site, estimate, tool) {
  const [pen, isFromAbove] = [new Pen(view), view.axes[1] === 1];
  if (isFromAbove && site.plan.picture) pen.picture(site.plan.picture, site.plan.corners, document.documentElement.dataset.theme === "dark" ? 0.25 : 0.6);
  drawGrid(pen, view, isFromAbove && Boolean(site.plan.picture));
  if (isFromAbove) Object.entries(site.description.fences ?? {}).forEach(([name, fence]) => drawFence(pen, fence, name));
  const placed = estimate.nodes.filter((node) => node.position);
  const spots = new Map(placed.map((node) => [node.id, view.project(node.position ?? [])]));
  const { tones, carriers } = movingTones(site, estimate);
  spots.forEach((spot) => pen.reserve(spot));
  const notes = drawLinks(pen, site, estimate, spots);
  if (!tool?.adjust) drawTrails(pen, site, estimate);
  // An ambiguous node's region spans both its positions, and would cover the map.
  placed.filter((node) => (!node.rival_position && !carriers.has(node.id)) || node.id === site.node).forEach((node) => drawRegion(pen, node, tones.get(node.id)));
  for (const body of estimate.bodies ?? []) {
    drawRegion(pen, body, tones.get(body.id));
    drawBody(pen, site, body, tones.get(body.id) ?? "moving");
  }
  placed.forEach((node) => drawNode(pen, node, node.id === site.node, tones.get(node.id), carriers.has(node.id) ? 4 : 8));
  drawWalk(pen, estimate);
  tool?.paint(pen);
  drawNames(pen, site, estimate, placed.filter((node) => !carriers.has(node.id) || node.id === site.node));
  notes.filter(({ isChosen }) => isChosen || notes.length * LINK_NOTE_PX <= view.size[0]).forEach(({ text, spot, tone }) => pen.label(text, spot, tone));
  if (tool && view.canvas.matches(":focus-visible")) pen.cross(view.size.map((px) => px / 2), "ink");
}

/** Labels that would overlap are left out, so the most telling go first. @param {Pen} pen @param {Site} site @param {Estimate} estimate @param {NodeEstimate[]} nodes */
function drawNames(pen, site, { bodies = [] }, nodes) {
  const spotOf = (/** @type {{ position: number[] | null }} */ own) => pen.view.project(own.position ?? []);
  const inSight = nodes.filter((node) => spotOf(node).every((px, k) => px > 0 && px < pen.size[k]));
  const urgency = (/** @type {NodeEstimate} */ node) => 2 * Number(node.id === site.node) + Number(node.status !== "located" || node.mobile || node.anchor || node.stale);
  const short = (/** @type {string} */ id) => (id.length > 20 ? `${id.slice(0, 19)}…` : id);
  for (const body of bodies.filter(({ position }) => position)) pen.label(short(body.id), [spotOf(body)[0] + 8, spotOf(body)[1] - 12], "ink", true);
  for (const node of inSight.filter((node) => inSight.length <= MOST_NAMED || urgency(node)).sort((a, b) => urgency(b) - urgency(a))) {
    const mark = node.stale ? " (silent)" : node.status === "ambiguous" ? " ?" : "";
    pen.label(short(node.id) + mark, spotOf(node), node.stale ? "muted" : "ink", node.id === site.node);
    if (node.rival_position) pen.label(`or ${short(node.id)} ?`, pen.view.project(node.rival_position), "doubt");
  }
  if (inSight.length > MOST_NAMED) pen.text("Zoom in to see every name.", [pen.size[0] - 170, 62], "muted");
}

/** @param {Pen} pen @param {Fence} fence @param {string} name */
export function drawFence(pen, { polygon, center = [0, 0], radius_m: radiusM = 0 }, name) {
  const around = (/** @type {number} */ degrees) => [center[0] + radiusM * Math.cos((degrees * Math.PI) / 180), center[1] + radiusM * Math.sin((degrees * Math.PI) / 180)];
  const spots = (polygon ?? Array.from({ length: 72 }, (_, step) => around(5 * step))).map((corner) => pen.view.project(corner));
  pen.shape(spots, 0.1, "fence", 1.5, [6, 3]);
  const [[left, right], [top]] = [0, 1].map((axis) => rangeOf(spots, axis));
  pen.label(name, [polygon ? left - 8 : (left + right) / 2 - 24, top + 1], "fence");
}

/** @param {Pen} pen @param {MapView} view @param {boolean} isFaint */
function drawGrid(pen, { size, scale, centre, axes }, isFaint) {
  const decade = 10 ** Math.floor(Math.log10(60 / scale));
  const stepM = decade * ([1, 2, 5].find((step) => step * decade * scale >= 60) ?? 10);
  const digits = Math.max(0, -Math.floor(Math.log10(stepM)));
  for (const k of [0, 1]) {
    const reachM = size[k] / 2 / scale;
    for (let step = Math.ceil((centre[k] - reachM) / stepM); step * stepM < centre[k] + reachM; step++) {
      const px = Math.round(size[k] / 2 + (k ? -1 : 1) * (step * stepM - centre[k]) * scale) + 0.5;
      pen.lines([k ? [[0, px], [size[0], px]] : [[px, 0], [px, size[1]]]], step ? "grid" : "line", 1, [], isFaint ? 0.4 : 1);
      const isClear = k ? px > 84 && px < size[1] - 24 : px > 30 && px < size[0] - 70;
      if (isClear) pen.text(fixed(step * stepM, digits), k ? [6, px - 3] : [px + 3, size[1] - 6], "muted");
    }
    pen.text(`${"xyz"[axes[k]]} (m)`, k ? [6, 64] : [size[0] - 38, size[1] - 6], "muted");
  }
}

/**
 * Returns the labels of the links in trouble.
 * @param {Pen} pen @param {Site} site @param {Estimate} estimate @param {Map<string, number[]>} spots
 */
function drawLinks(pen, site, estimate, spots) {
  const moving = new Set(estimate.nodes.filter((node) => node.mobile).map((node) => node.id));
  const faint = site.node === undefined ? Math.max(0.3, Math.min(0.75, 60 / estimate.links.length)) : 0.2;
  const notes = [];
  for (const link of estimate.links) {
    const [a, b] = [spots.get(link.a), spots.get(link.b)];
    const isChosen = [link.a, link.b].some((id) => id === site.node) || (site.link?.includes(link.a) && site.link.includes(link.b));
    // A moving node's links would only flicker.
    if (!a || !b || (!isChosen && (moving.has(link.a) || moving.has(link.b)))) continue;
    const [, tone] = linkState(link, site.description.link_bias_m);
    const dashes = link.range_m === null ? [2, 3] : [];
    if (tone !== "bad" && tone !== "doubt") {
      pen.lines([[a, b]], isChosen ? "good" : "link", isChosen ? 1.5 : 1, dashes, isChosen ? 1 : faint);
      continue;
    }
    const [x, y] = [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
    const across = Math.atan2(b[1] - a[1], b[0] - a[0]) + Math.PI / 2;
    const marks = (tone === "bad" ? [-0.6, 0.6] : [0]).map((turn) => [-7, 7].map((px) => [x + px * Math.cos(across + turn), y + px * Math.sin(across + turn)]));
    pen.lines([[a, b]], tone, isChosen ? 3 : 1.5, dashes, isChosen ? 1 : Math.min(1, 1.5 * faint));
    pen.lines(marks, tone, 2, [], isChosen ? 1 : Math.min(1, 2 * faint));
    const residualM = link.residual_m ?? 0;
    notes.push({ text: `reads ${fixed(Math.abs(residualM), 1)} m too ${residualM < 0 ? "short" : "long"}`, spot: [x, y], tone, isChosen });
  }
  const passive = new Set(estimate.rigidity.passive_nodes);
  const doubtful = new Set(estimate.nodes.filter((node) => node.status !== "located" && !node.mobile).map((node) => node.id));
  const wanted = estimate.rigidity.suggested_links.filter((ends) => !ends.some((id) => passive.has(id)) && ends.some((id) => doubtful.has(id)));
  const suggested = wanted.map((ends) => ends.map((id) => spots.get(id)).filter((spot) => spot !== undefined));
  pen.lines(suggested, "accent", 2, [9, 6]);
  return notes;
}

/** @param {Pen} pen @param {Pick<NodeEstimate, "position" | "covariance" | "rival_position">} node */
function drawRegion(pen, { position, covariance, rival_position: rival }, tone = "accent") {
  const { view } = pen;
  if (!position || !covariance) return;
  const [[xx, xy], [, yy]] = view.axes.map((row) => view.axes.map((column) => covariance[row]?.[column] ?? 0));
  const [mean, half] = [(xx + yy) / 2, Math.hypot((xx - yy) / 2, xy)];
  const [major, minor] = [mean + half, mean - half].map((variance) => ELLIPSE_SIGMAS * view.scale * Math.sqrt(Math.max(variance, 0)));
  const [x, y] = view.project(position);
  const context = pen.begin(rival ? "doubt" : tone, 1, [], rival ? 0.08 : 0.16);
  context.ellipse(x, y, major, minor, -Math.atan2(2 * xy, xx - yy) / 2, 0, 2 * Math.PI);
  context.fill();
  context.globalAlpha = 0.45;
  context.stroke();
}

/** @param {Pen} pen @param {NodeEstimate} node @param {boolean} isSelected */
function drawNode(pen, node, isSelected, tone = "accent", px = 8) {
  const [x, y] = pen.view.project(node.position ?? []);
  if (node.rival_position) {
    const ghost = pen.view.project(node.rival_position);
    pen.lines([[[x, y], ghost]], "doubt", 1, [1, 4]);
    pen.ring(ghost, 7, "doubt", 2, [3, 2]);
  }
  const context = pen.begin(node.stale ? "muted" : node.status === "ambiguous" ? "doubt" : node.anchor ? "ink" : tone, 2);
  const corners = node.anchor ? [[0, -8], [8, 6], [-8, 6]] : node.mobile ? [[0, -px], [px, 0], [0, px], [-px, 0]] : [];
  corners.forEach(([dx, dy]) => context.lineTo(x + dx, y + dy));
  if (!corners.length) context.arc(x, y, 5, 0, 2 * Math.PI);
  context.closePath();
  if (node.stale) context.stroke();
  else context.fill();
  if (isSelected) pen.ring([x, y], 12, "ink", 1.5);
}
