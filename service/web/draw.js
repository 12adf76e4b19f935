// Paints an estimate on the map. Every state has a shape or a mark as well as a colour.
/** @import { MapView } from "./map.js" */
/** @import { Site } from "./site.js" */
/** @import { Estimate, NodeEstimate } from "./types.js" */

import { fixed, linkState } from "./words.js";

/** The root of χ² with two degrees of freedom at 95 %. */
const ELLIPSE_SIGMAS = 2.448;
const FONT = "system-ui, sans-serif";

/** @param {MapView} view @param {Site} site @param {Estimate} estimate */
export function draw(view, site, estimate) {
  const pen = new Pen(view);
  const placed = estimate.nodes.filter((node) => node.position);
  const spots = new Map(placed.map((node) => [node.id, view.project(node.position ?? [])]));
  drawGrid(pen, view);
  const notes = drawLinks(pen, site, estimate, spots);
  for (const trail of site.held ? [] : site.trails.values()) {
    pen.lines([trail.map((point) => view.project(point))], "moving", 2, [], 0.5);
  }
  // An ambiguous node's region spans both its positions, and would cover the map.
  placed.filter((node) => !node.rival_position || node.id === site.node).forEach((node) => drawRegion(pen, view, node));
  placed.forEach((node) => drawNode(pen, view, node, node.id === site.node));
  // Labels that would overlap are left out, so the most telling go first.
  const urgency = (/** @type {NodeEstimate} */ node) => 2 * Number(node.id === site.node) + Number(node.status !== "located" || node.mobile);
  for (const node of placed.sort((a, b) => urgency(b) - urgency(a))) {
    const name = node.id.length > 20 ? `${node.id.slice(0, 19)}…` : node.id;
    pen.label(name + (node.stale ? " (silent)" : node.rival_position ? " ?" : ""), view.project(node.position ?? []), node.stale ? "muted" : "ink");
    if (node.rival_position) pen.label(`or ${name} ?`, view.project(node.rival_position), "doubt");
  }
  notes.forEach(({ text, spot, tone }) => pen.label(text, spot, tone));
}

/** A canvas that takes the style sheet's colours by name. */
class Pen {
  /** @type {number[][]} */ #taken = [];
  /** @type {Map<string, string>} */ #colours = new Map();

  /** @param {MapView} view */
  constructor({ canvas, size }) {
    const [width, height] = size.map((px) => Math.round(px * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    this.size = size;
    this.context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    this.context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    this.context.clearRect(0, 0, size[0], size[1]);
  }

  /** Sets the style, and starts a path. @param {string} tone */
  begin(tone, width = 1, /** @type {number[]} */ dashes = [], alpha = 1) {
    const colour = this.#colours.get(tone) ?? getComputedStyle(document.documentElement).getPropertyValue(`--${tone}`);
    this.#colours.set(tone, colour);
    Object.assign(this.context, { strokeStyle: colour, fillStyle: colour, lineWidth: width, globalAlpha: alpha, lineJoin: "round" });
    this.context.setLineDash(dashes);
    this.context.beginPath();
    return this.context;
  }

  /** @param {number[][][]} lines @param {Parameters<Pen["begin"]>} style */
  lines(lines, ...style) {
    const context = this.begin(...style);
    // One stroke of many crossing lines is far slower than a stroke of each.
    for (const line of lines) {
      context.beginPath();
      line.forEach(([x, y]) => context.lineTo(x, y));
      context.stroke();
    }
  }

  /** @param {string} text @param {number[]} spot @param {string} tone */
  text(text, [x, y], tone, font = "11px") {
    this.context.font = `${font} ${FONT}`;
    this.begin("page", 3).strokeText(text, x, y);
    this.begin(tone).fillText(text, x, y);
  }

  /** Beside `spot`, wherever there is room. @param {string} text @param {number[]} spot @param {string} tone */
  label(text, [x, y], tone) {
    this.context.font = `600 12px ${FONT}`;
    const width = this.context.measureText(text).width;
    const isFree = (/** @type {number[]} */ [left, base]) =>
      left > 0 && left + width < this.size[0] && !this.#taken.some((box) => left < box[0] + box[2] + 3 && box[0] < left + width + 3 && Math.abs(base - box[1]) < 13);
    const place = [[x + 10, y - 8], [x - 10 - width, y - 8], [x + 10, y + 18], [x - 10 - width, y + 18]].find(isFree);
    if (!place) return;
    this.#taken.push([...place, width]);
    this.text(text, place, tone, "600 12px");
  }
}

/** @param {Pen} pen @param {MapView} view */
function drawGrid(pen, { size, scale, centre, axes }) {
  const decade = 10 ** Math.floor(Math.log10(60 / scale));
  const stepM = decade * ([1, 2, 5].find((step) => step * decade * scale >= 60) ?? 10);
  const digits = Math.max(0, -Math.floor(Math.log10(stepM)));
  for (const k of [0, 1]) {
    const reachM = size[k] / 2 / scale;
    for (let step = Math.ceil((centre[k] - reachM) / stepM); step * stepM < centre[k] + reachM; step++) {
      const px = Math.round(size[k] / 2 + (k ? -1 : 1) * (step * stepM - centre[k]) * scale) + 0.5;
      pen.lines([k ? [[0, px], [size[0], px]] : [[px, 0], [px, size[1]]]], step ? "grid" : "line");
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
    pen.lines([[a, b]], tone, isChosen ? 3 : 2, dashes);
    pen.lines(marks, tone, 2);
    const residualM = link.residual_m ?? 0;
    notes.push({ text: `${fixed(Math.abs(residualM), 1)} m ${residualM < 0 ? "short" : "long"}`, spot: [x, y], tone });
  }
  const passive = new Set(estimate.rigidity.passive_nodes);
  const wanted = estimate.rigidity.suggested_links.filter((ends) => !ends.some((id) => passive.has(id)));
  const suggested = wanted.map((ends) => ends.map((id) => spots.get(id)).filter((spot) => spot !== undefined));
  pen.lines(suggested, "accent", 2, [9, 6]);
  return notes;
}

/** @param {Pen} pen @param {MapView} view @param {NodeEstimate} node */
function drawRegion(pen, view, { position, covariance, mobile, rival_position: rival }) {
  if (!position || !covariance) return;
  const [[xx, xy], [, yy]] = view.axes.map((row) => view.axes.map((column) => covariance[row]?.[column] ?? 0));
  const [mean, half] = [(xx + yy) / 2, Math.hypot((xx - yy) / 2, xy)];
  const [major, minor] = [mean + half, mean - half].map((variance) => ELLIPSE_SIGMAS * view.scale * Math.sqrt(Math.max(variance, 0)));
  const [x, y] = view.project(position);
  const context = pen.begin(rival ? "doubt" : mobile ? "moving" : "accent", 1, [], rival ? 0.08 : 0.16);
  context.ellipse(x, y, major, minor, -Math.atan2(2 * xy, xx - yy) / 2, 0, 2 * Math.PI);
  context.fill();
  context.globalAlpha = 0.45;
  context.stroke();
}

/** @param {Pen} pen @param {MapView} view @param {NodeEstimate} node @param {boolean} isSelected */
function drawNode(pen, view, node, isSelected) {
  const [x, y] = view.project(node.position ?? []);
  const ring = (/** @type {number[]} */ [cx, cy], /** @type {number} */ radius) => pen.context.arc(cx, cy, radius, 0, 2 * Math.PI);
  if (node.rival_position) {
    const ghost = view.project(node.rival_position);
    pen.lines([[[x, y], ghost]], "doubt", 1, [1, 4]);
    pen.begin("doubt", 2, [3, 2]);
    ring(ghost, 7);
    pen.context.stroke();
  }
  const context = pen.begin(node.stale ? "muted" : node.rival_position ? "doubt" : node.anchor ? "ink" : node.mobile ? "moving" : "accent", 2);
  const corners = node.anchor ? [[0, -8], [8, 6], [-8, 6]] : node.mobile ? [[0, -8], [8, 0], [0, 8], [-8, 0]] : [];
  corners.forEach(([dx, dy]) => context.lineTo(x + dx, y + dy));
  if (!corners.length) ring([x, y], 5);
  context.closePath();
  if (node.stale) context.stroke();
  else context.fill();
  if (isSelected) {
    pen.begin("ink", 1.5);
    ring([x, y], 12);
    context.stroke();
  }
}
