// The Floor plan tab: the picture, its scale, and the map's axes.
/** @import { Site } from "./site.js" */
/** @import { Estimate, Tool } from "./types.js" */

import { request, route } from "./api.js";
import { field, find, isDue, onSubmit, parseNumber, setText } from "./dom.js";
import { apart, rangeOf } from "./motion.js";
import { clearPins, pinTool, showPins, startPins } from "./pins.js";
import { fixed } from "./words.js";

/** The width of a plan with no scale yet, where no boards suggest one. */
const USUAL_WIDTH_M = 20;
/** @type {Record<string, { turn_deg: number, mirror: boolean }>} */
const TURNS = { left: { turn_deg: 90, mirror: false }, right: { turn_deg: -90, mirror: false }, mirror: { turn_deg: 0, mirror: true } };

/** The ends of a known length, while they are being picked. @type {number[][] | undefined} */
let ends;

/** A width at which a new plan is about as large as the map. @param {Estimate} estimate */
export function firstWidthM({ nodes }) {
  const points = nodes.map((node) => node.position).filter((position) => position !== null);
  const [low, high] = rangeOf(points, 0);
  return points.length > 1 ? Math.max(1.3 * (high - low), 2) : USUAL_WIDTH_M;
}

/** @param {Site} site @returns {Tool | undefined} */
export function floorTool(site) {
  const picked = ends;
  if (!site.plan.picture) return undefined;
  if (!picked) return site.plan.placement?.scaled && site.latest ? pinTool(site) : undefined;
  return {
    hint: ["Click one end of a length that you know, such as a long wall.", "Click its other end.", "Type how far apart they are."][picked.length],
    adjust: (estimate) => ({ ...estimate, nodes: [], bodies: [], verdict: undefined }),
    click(point) {
      if (picked.length === 2) picked.length = 0;
      if (picked.push(point) === 2) field('[name="apart"]').focus({ preventScroll: true });
      site.changed();
    },
    paint(pen) {
      const spots = picked.map((point) => pen.view.project(point));
      pen.lines([spots], "accent", 2);
      spots.forEach((spot) => pen.cross(spot, "accent"));
    },
  };
}

/** Asks for two points once for each picture with no scale, so that a late drawing drops none. @param {Site} site @param {boolean} isNew */
function beginScale({ name, plan }, isNew) {
  if (isDue(find("#floor"), name, Boolean(plan.picture)) || isNew) ends = plan.placement?.scaled === false ? [] : undefined;
}

/** The picture grows from its bottom left corner. @param {Site} site */
async function setScale({ plan }) {
  const lengthM = parseNumber(field('[name="apart"]').value) ?? 0;
  if (ends?.length !== 2 || !apart(ends[0], ends[1])) throw new Error("first pick two different points on the plan.");
  if (lengthM <= 0) throw new Error("the distance must be more than 0.");
  await plan.place({ metres_per_pixel: ((plan.placement?.metres_per_pixel ?? 0) * lengthM) / apart(ends[0], ends[1]), scaled: true });
  ends = undefined;
  clearPins();
  return "The scale is set.";
}

/** A plan that the map is anchored on turns with it. Otherwise the map turns over the plan. @param {Site} site @param {string} button */
async function turnAxes(site, button) {
  const turn = TURNS[button];
  const isOnPlan = site.shown.frame !== "anchor_free";
  await request(route(site.name, "/axes"), "POST", turn);
  if (isOnPlan) await site.plan.move({ mirrored: turn.mirror, turnRad: (turn.turn_deg * Math.PI) / 180, shift: [0, 0] });
  clearPins();
  await site.follow();
  return turn.mirror ? "The map is mirrored." : `The map has turned ${button}.`;
}

/** @param {() => Site} site @param {() => void} refit */
export function startFloor(site, refit) {
  const chooser = field('[name="picture"]');
  chooser.onchange = () => chooser.form?.requestSubmit();
  onSubmit("#picture-form", async (button) => {
    const [file] = chooser.files ?? [];
    chooser.value = "";
    await (button === "remove" ? site().plan.remove() : site().plan.upload(file, firstWidthM(site().shown)));
    beginScale(site(), true);
    refit();
    return button === "remove" ? "The plan is removed." : `${file.name} is stored with the network.`;
  });
  find("#pick-scale").onclick = () => (ends = ends ? undefined : []);
  onSubmit("#scale-form", () => setScale(site()).finally(refit));
  onSubmit("#axes-form", (button) => turnAxes(site(), button).finally(refit));
  startPins(site);
}

/** @param {Site} site @param {Estimate} estimate */
export function showFloor(site, estimate) {
  const { picture, placement, corners } = site.plan;
  beginScale(site, false);
  field('#picture-form [value="remove"]').hidden = !placement;
  find("#scale-form").hidden = !picture;
  find("#pin-form").hidden = !picture || !placement?.scaled || !site.latest;
  find("#axes-form").hidden = !site.latest;
  find("#pick-scale").ariaPressed = String(ends !== undefined);
  const size = corners.length ? `${fixed(apart(corners[0], corners[1]), 1)} by ${fixed(apart(corners[1], corners[2]), 1)} m` : "";
  setText(find("#scale-form p"), placement?.scaled ? `The picture covers ${size}.` : "Click two points on the plan, and type how far apart they are.");
  showPins(site, estimate);
}
