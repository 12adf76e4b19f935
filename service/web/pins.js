// Dragging boards to their places on the floor plan, and anchoring the map there.
/** @import { Motion } from "./motion.js" */
/** @import { Site } from "./site.js" */
/** @import { Estimate, Tool } from "./types.js" */

import { element, field, find, findAll, isDue, numberCell, onSubmit, parseNumber, setText } from "./dom.js";
import { bestMotion, inverse, moved, toCentimetres } from "./motion.js";
import { editNodes } from "./sheet.js";
import { counted, fixed } from "./words.js";

/** Two points leave the mirror image open. */
const LEAST_PINS = 3;
/** A careful drag and a good map agree better than this. */
const POOR_MISFIT_M = 0.5;
/** The mirror image is ruled out if it misses by this much more. */
const MIRROR_GAP_M = 0.3;
/** Boards are measured to a few per cent at worst. */
const SCALE_TOLERANCE = 0.05;

/** Where the user has put each board. @type {Map<string, number[]>} */ const pins = new Map();
/** @type {Map<string, string>} */ const heights = new Map();
/** The board in hand. @type {{ id: string, point: number[] } | undefined} */ let lifted;

/** The motion that takes the map to the pins. @param {Estimate} estimate */
function fitOf({ nodes }) {
  const pinned = nodes.filter((node) => node.position && pins.has(node.id));
  if (!pinned.length) return undefined;
  const [from, to] = [pinned.map((node) => node.position ?? []), pinned.map((node) => pins.get(node.id) ?? [])];
  const [plain, mirrored] = [false, true].map((isMirrored) => bestMotion(from, to, isMirrored));
  const best = pinned.length >= LEAST_PINS && mirrored.misfitM < plain.misfitM ? mirrored : plain;
  return { ...best, pinned, isSettled: pinned.length >= LEAST_PINS && Math.abs(plain.misfitM - mirrored.misfitM) > MIRROR_GAP_M };
}

/** The still nodes, as they would be. @param {Estimate} estimate @param {Motion} motion @returns {Estimate} */
function preview(estimate, motion) {
  const nodes = estimate.nodes.filter((node) => !node.mobile).map((node) => ({
    ...node, position: node.position && moved(motion, node.position), rival_position: undefined, covariance: null,
  }));
  return { ...estimate, nodes, bodies: [], verdict: undefined };
}

/** @param {Site} site @returns {Tool} */
export function pinTool(site) {
  const fit = fitOf(site.shown);
  const isStill = (/** @type {string | undefined} */ id) => site.shown.nodes.some((node) => node.id === id && !node.mobile && node.position);
  const put = (/** @type {string} */ id, /** @type {number[]} */ point, isDropped = true) => {
    lifted = isDropped ? undefined : { id, point };
    if (isDropped) pins.set(id, point.map(toCentimetres));
    site.changed();
  };
  return {
    hint: isStill(site.node) ? `Click where ${site.node} is on the plan.` : "Drag a board to its place on the plan, or click it and then its place.",
    adjust: fit && ((estimate) => preview(estimate, fit.motion)),
    grab(isNear, node) {
      const id = [...pins].find(([, point]) => isNear(point))?.[0] ?? node;
      return id !== undefined && isStill(id) ? (point, isDropped) => put(id, point, isDropped) : undefined;
    },
    click(point, node) {
      const chosen = isStill(site.node) ? site.node : undefined;
      site.node = chosen === undefined ? node : undefined;
      if (chosen === undefined) site.changed();
      else put(chosen, point);
    },
    paint(pen) {
      for (const { id, position } of fit?.pinned ?? []) {
        const spot = pen.view.project(pins.get(id) ?? []);
        if (fit && position) pen.lines([[spot, pen.view.project(moved(fit.motion, position))]], "bad", 2);
        pen.cross(spot, "doubt");
        pen.ring(spot, 11, "doubt", 2);
      }
      if (!lifted) return;
      pen.cross(pen.view.project(lifted.point), "accent");
      pen.label(lifted.id, pen.view.project(lifted.point), "accent", true);
    },
  };
}

/** States the pinned boards' positions. Those stated before move with the map. @param {Site} site @param {NonNullable<ReturnType<typeof fitOf>>} fit */
function anchor(site, { pinned, motion }) {
  const keepsShape = field('[name="keep-shape"]').checked;
  const places = pinned.map(({ id, position }) => {
    const place = (keepsShape ? moved(motion, position ?? []) : (pins.get(id) ?? [])).slice(0, 2).map(toCentimetres);
    const z = parseNumber(heights.get(id) ?? "");
    if (site.description.dimensions === 2) return place;
    if (z === undefined) throw new Error(`give the height of ${id} too.`);
    return [...place, z];
  });
  return site.describe((description) => {
    const anchors = site.shown.nodes.filter((node) => node.anchor);
    editNodes(description, anchors.map(({ id, position }) => [id, { position: moved(motion, position ?? []).map((m) => Number(m.toFixed(4))) }]));
    editNodes(description, pinned.map(({ id }, index) => [id, { position: places[index], height: undefined, height_range: undefined }]));
  });
}

/** @param {() => Site} site */
export function startPins(site) {
  onSubmit("#pin-form", async (button) => {
    const fit = fitOf(site().shown);
    if (button !== "clear") {
      if (!fit?.isSettled) throw new Error("place at least three boards that are not in one line.");
      await (button === "anchor" ? anchor(site(), fit) : site().plan.move(inverse(fit.motion)));
    }
    clearPins();
    site().changed();
    if (button === "clear" || !fit) return "";
    const done = button === "anchor" ? `The map is anchored at ${counted(fit.pinned.length, "board")}` : "The plan has moved, and the coordinates are as they were";
    return `${done}. The misfit was ${fixed(fit.misfitM, 2)} m.`;
  });
}

export function clearPins() {
  pins.clear();
  heights.clear();
}

/** @param {Site} site @param {string} id */
function newRow(site, id) {
  const stated = new Map(Object.entries(site.description.nodes ?? {})).get(id);
  const anchored = site.shown.nodes.find((node) => node.id === id && node.anchor)?.position;
  if (!heights.has(id)) heights.set(id, String(anchored?.[2] ?? stated?.height ?? ""));
  const cells = [...["x", "y"].map((axis, k) => numberCell(`Place of ${id}, ${axis}`, pins.get(id)?.[k])), numberCell(`Place of ${id}, height`, undefined)];
  const [x, y, z] = cells.map((cell) => /** @type {HTMLInputElement} */ (cell.firstChild));
  [z.value, cells[2].className] = [heights.get(id) ?? "", "solid"];
  z.oninput = () => heights.set(id, z.value);
  x.oninput = y.oninput = () => {
    const point = [x, y].map((input) => Number(input.value.replace(",", ".")));
    if (point.every(Number.isFinite)) pins.get(id)?.splice(0, 2, ...point);
    site.changed();
  };
  return element("tr", {}, element("th", { scope: "row" }, id), ...cells, element("td", { className: "number" }));
}

/** A tone and a sentence. @param {ReturnType<typeof fitOf>} fit */
function judge(fit) {
  if (!fit) return ["", ""];
  if (fit.pinned.length < LEAST_PINS) return ["muted", `Place ${LEAST_PINS - fit.pinned.length} more.`];
  const misfit = `The misfit is ${fixed(fit.misfitM, 2)} m.`;
  if (fit.misfitM <= POOR_MISFIT_M) return fit.isSettled ? ["good", `${misfit} The plan and the measurements agree.`] : ["doubt", "These boards are nearly in one line, so the mirror image fits too. Place one more, off to the side."];
  if (Math.abs(fit.ratio - 1) < SCALE_TOLERANCE) return ["bad", `${misfit} Check that each board is the one you think it is.`];
  return ["bad", `${misfit} On the plan these boards are ${fixed(fit.ratio, 2)} times as far apart as measured. Check the plan's scale and the boards' names.`];
}

/** @param {Site} site @param {Estimate} estimate */
export function showPins(site, estimate) {
  const body = find("#pin-form tbody");
  if (isDue(find("#pin-form"), site.name)) clearPins();
  const fit = fitOf(estimate);
  const ids = fit?.pinned.map(({ id }) => id) ?? [];
  const isTyping = body.contains(document.activeElement) && body.children.length === ids.length;
  if (!isTyping && isDue(body, ids, [...pins])) body.replaceChildren(...ids.map((id) => newRow(site, id)));
  fit?.gapsM.forEach((gapM, index) => setText(find(".number", body.children[index]), fixed(gapM, 2)));
  find("#pin-form table").hidden = !fit;
  if (isDue(find("#misfit"), ids) && fit) find("#floor").scrollTo(0, find("#floor").scrollHeight);
  findAll("#pin-form .solid").forEach((part) => (part.hidden = site.description.dimensions === 2));
  const [tone, text] = judge(fit);
  setText(Object.assign(find("#misfit"), { className: tone }), text);
  const usual = estimate.frame === "anchored" ? "plan" : "anchor";
  for (const button of ["anchor", "plan", "clear"]) {
    Object.assign(find(`#pin-form [value="${button}"]`), { disabled: !fit, className: button === usual ? "primary" : "" });
  }
}
