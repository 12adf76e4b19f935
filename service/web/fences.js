// The Fences tab: draws fences, and lists who is in them.
/** @import { Site } from "./site.js" */
/** @import { Fence, Tool } from "./types.js" */

import { json, request, route } from "./api.js";
import { ask, element, field, find, isDue, onSubmit, setTexts } from "./dom.js";
import { drawFence } from "./draw.js";
import { apart, toCentimetres } from "./motion.js";
import { clockTime } from "./words.js";

const POLL_MS = 1000;

/** The corners so far, or a circle's middle and a point on its edge. @type {number[][]} */
const points = [];
let polledMs = -Infinity;

const isCircle = () => field('[name="shape"]').value === "circle";

/** @returns {Fence} */
const drawn = () => (isCircle() ? { center: points[0], radius_m: toCentimetres(apart(points[0], points.at(-1) ?? points[0])) } : { polygon: points });

/** @param {Site} site @returns {Tool} */
export function fenceTool(site) {
  const hints = isCircle() ? ["Click the circle's middle.", "Click its edge."] : ["Click the first corner of a new fence.", "Click the next corner.", "Click the next corner."];
  return {
    hint: hints[points.length] ?? (isCircle() ? "Name the fence, and save it." : "Click more corners, or name the fence and save it."),
    click(point) {
      if (isCircle()) points.splice(1);
      points.push(point.map(toCentimetres));
      site.changed();
    },
    grab(isNear) {
      const index = points.findIndex(isNear);
      if (index < 0) return undefined;
      return (point) => {
        points[index] = point.map(toCentimetres);
        site.changed();
      };
    },
    paint(pen) {
      if (points.length) drawFence(pen, drawn(), "");
      points.forEach((point) => pen.ring(pen.view.project(point), 4, "fence", 2));
    },
  };
}

/** @param {Site} site @param {string} name */
const fenceRoute = (site, name) => route(site.name, `/fences/${encodeURIComponent(name)}`);

/** @param {() => Site} site */
export function startFences(site) {
  const name = field('[name="fence"]');
  field('[name="shape"]').onchange = () => points.splice(0);
  find("#undo-corner").onclick = () => points.pop();
  onSubmit("#fence-form", async () => {
    if (points.length < (isCircle() ? 2 : 3)) throw new Error(`first click ${isCircle() ? "its middle and its edge" : "at least three corners"} on the map.`);
    const before = new Map(Object.entries(site().description.fences ?? {})).get(name.value);
    if (before && !(await ask(`There is a fence named ${name.value} already.`, "Replace its outline"))) return "Nothing was changed.";
    await json(fenceRoute(site(), name.value), "PUT", { ...before, polygon: undefined, center: undefined, radius_m: undefined, ...drawn() });
    points.splice(0);
    name.value = "";
    await site().refresh();
    return site().shown.frame === "anchored" ? "The fence is saved." : "The fence is saved. Anchor the map too, so that the axes cannot shift under it.";
  });
  onSubmit("#fence-list", async (removed) => {
    await request(fenceRoute(site(), removed), "DELETE");
    await site().refresh();
    return `${removed} is removed.`;
  });
}

/** @param {Site} site */
async function poll(site) {
  /** @type {[{ fences: { id: string, inside: string[] }[] }, { events: { event_type: string, fence_id: string, provider_id: string, time: string | null }[] }]} */
  const [{ fences }, { events }] = await Promise.all([json(route(site.name, "/fences")), json(route(site.name, "/fence-events?order=desc&limit=12"))]);
  const list = find("#fence-list ul");
  if (isDue(list, fences.map(({ id }) => id))) {
    const rows = fences.map(({ id }) => element("li", {}, element("span", {}), element("button", { value: id, ariaLabel: `Remove ${id}` }, "Remove")));
    list.replaceChildren(...(rows.length ? rows : [element("li", { className: "muted" }, "There are none yet.")]));
  }
  fences.forEach(({ id, inside }, index) => (find("span", list.children[index]).textContent = `${id}: ${inside.length ? `${inside.join(", ")} inside` : "empty"}`));
  const lines = events.map((event) =>
    `${event.provider_id} ${event.event_type === "region_entry" ? "entered" : "left"} ${event.fence_id}${event.time ? `, ${clockTime(Date.parse(event.time))}` : ""}`);
  setTexts(find("#fence-events"), "li", lines.length ? lines : ["None so far."]);
}

/** @param {Site} site */
export function showFences(site) {
  if (isDue(find("#fences"), site.name)) points.splice(0);
  field("#undo-corner").disabled = !points.length;
  if (!isDue(find("#fence-list"), site.name, site.description.fences) && performance.now() - polledMs < POLL_MS) return;
  polledMs = performance.now();
  // The pill in the header tells of a service that does not answer.
  poll(site).catch(() => {});
}
