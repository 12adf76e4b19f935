// The Planner tab: tries a layout before any board is mounted. This browser keeps it.
/** @import { Site } from "./site.js" */
/** @import { Forecast, Tool } from "./types.js" */

import { json } from "./api.js";
import { causeOf, element, field, find, findAll, isDue, numberCell, onSubmit, parseNumber, saveAs, setText, setTexts, showVerdict } from "./dom.js";
import { drawLayout, heatPicture, showHeatLegend } from "./heat.js";
import { rangeOf, toCentimetres } from "./motion.js";
import { NO_ESTIMATE } from "./site.js";
import { counted, fixed } from "./words.js";

/** The floor, as x and y ranges, with no plan and no boards to go by. */
const USUAL_FLOOR_M = [[0, 20], [0, 14]];
const USUAL_HEIGHT_M = 2.5;
const SIDES = ["left", "right", "bottom", "top"];

/** @type {{ id: string, position: number[] }[]} */ let boards = [];
/** @type {{ forecast?: Forecast, heat?: HTMLCanvasElement, boardCount?: number, trouble?: string }} */ let result = {};
let isAsking = false;

/** @param {string} name */
const named = (name) => field(`#assumptions [name="${name}"]`);
const settings = () => /** @type {HTMLInputElement[]} */ (findAll("#assumptions input"));

/** Loads the layout that this browser has kept for the network, once. @param {Site} site */
function recall(site) {
  if (!isDue(find("#planner"), site.name)) return;
  const kept = JSON.parse(localStorage.getItem(`layout:${site.name}`) ?? "{}");
  /** @type {HTMLFormElement} */ (find("#assumptions")).reset();
  settings().forEach((input) => Object.assign(input, kept.settings?.[input.name]));
  [boards, result] = [kept.boards ?? [], {}];
}

/** @param {Site} site */
function keep(site) {
  const kept = Object.fromEntries(settings().map(({ name, value, checked }) => [name, { value, checked }]));
  localStorage.setItem(`layout:${site.name}`, JSON.stringify({ boards, settings: kept }));
  site.changed();
}

/** Left, right, bottom and top where the user types none: those of the plan, or else of the real boards. @param {Site} site */
function usualSides({ plan, shown }) {
  const real = shown.nodes.map((node) => (node.mobile ? null : node.position)).filter((position) => position !== null);
  if (plan.corners.length) return [0, 1].flatMap((axis) => rangeOf(plan.corners, axis)).map(toCentimetres);
  const ranges = [0, 1].map((axis) => rangeOf(real, axis));
  return real.length > 2 ? ranges.flatMap(([low, high]) => [Math.floor(low - 0.5), Math.ceil(high + 0.5)]) : USUAL_FLOOR_M.flat();
}

/** @param {Site} site */
function sidesOf(site) {
  return usualSides(site).map((usual, k) => {
    const typed = parseFloat(named(SIDES[k]).value.replace(",", "."));
    return Number.isFinite(typed) ? typed : usual;
  });
}

/** @param {number[]} point */
function add([x, y, z = boards.at(-1)?.position[2] ?? USUAL_HEIGHT_M]) {
  let number = 1;
  while (boards.some(({ id }) => id === `P${number}`)) number += 1;
  boards.push({ id: `P${number}`, position: [x, y, z].map(toCentimetres) });
}

/** Starts from the still boards that have a position. @param {Site} site */
export function copyBoards(site) {
  recall(site);
  const { nodes, assumed_flat: isFlat } = site.shown;
  boards = nodes.flatMap(({ id, position, mobile }) => {
    const z = (isFlat ? undefined : position?.[2]) ?? USUAL_HEIGHT_M;
    return position && !mobile ? [{ id, position: [position[0], position[1], z].map(toCentimetres) }] : [];
  });
  keep(site);
}

/** @param {Site} site @returns {Tool} */
export function plannerTool(site) {
  recall(site);
  const [left, right, bottom, top] = sidesOf(site);
  const area = [[left, top], [right, top], [right, bottom], [left, bottom]];
  return {
    hint: "Click to add a board, and drag one to move it.",
    adjust: () => NO_ESTIMATE,
    extent: [...area, ...boards.map(({ position }) => position)],
    click(point) {
      add(point);
      keep(site);
    },
    grab(isNear) {
      const board = boards.find(({ position }) => isNear(position));
      return board && ((point) => {
        board.position.splice(0, 2, ...point.map(toCentimetres));
        keep(site);
      });
    },
    paint: (pen) => drawLayout(pen, area, boards, result.heat, result.forecast?.next_board?.position),
  };
}

/** @param {Site} site @param {string} button */
function act(site, button) {
  const [left, right, bottom, top] = sidesOf(site);
  const positions = Object.fromEntries(boards.map(({ id, position }) => [id, { position }]));
  if (button === "download") return saveAs(`${site.name}-planned.json`, JSON.stringify({ nodes: positions }, null, 2));
  if (button === "copy") copyBoards(site);
  if (button === "clear") boards = [];
  if (button === "add") add([(left + right) / 2, (bottom + top) / 2]);
  if (button === "corners") [[left, bottom], [right, bottom], [right, top], [left, top]].forEach(add);
  if (button === "suggested" && result.forecast?.next_board) add(result.forecast.next_board.position);
  if (button === "suggested" && result.forecast) result.forecast.next_board = null;
  keep(site);
  return "";
}

/** @param {() => Site} site */
export function startPlanner(site) {
  showHeatLegend();
  onSubmit("#layout-form", async (button) => act(site(), button));
  find("#assumptions").oninput = () => keep(site());
  // Enter in a field must not press the form's first button.
  find("#layout-form tbody").onkeydown = (event) => {
    if (event.key === "Enter" && event.target instanceof HTMLInputElement) event.preventDefault();
  };
}

/** One request at a time, ending on the layout as it is by then. @param {Site} site */
async function predict(site) {
  const [left, right, bottom, top] = sidesOf(site);
  if (isAsking || !isDue(find("#forecast"), site.name, boards, [left, right, bottom, top], settings().map((input) => [input.value, input.checked]))) return;
  isAsking = true;
  try {
    const [reach, height, bias] = ["reach", "tag-height", "bias"].map((name) => parseNumber(named(name).value));
    const plan = {
      boards: Object.fromEntries(boards.map(({ id, position }) => [id, position])), area_m: [[left, bottom], [right, top]],
      reach_m: reach, tag_height_m: height, link_bias_m: bias, surveyed: named("surveyed").checked, one_way: named("one-way").checked,
    };
    const forecast = boards.length ? await json("v1/plans", "POST", plan) : undefined;
    result = { forecast, heat: forecast && heatPicture(forecast.grid), boardCount: Object.keys(plan.boards).length };
  } catch (error) {
    result = { trouble: causeOf(error) };
  }
  isAsking = false;
  site.changed();
}

/** @param {Site} site @param {(typeof boards)[number]} board */
function newRow(site, board) {
  const cells = ["x", "y", "Height"].map((axis, k) => {
    const cell = numberCell(`${axis} of planned ${board.id}`, board.position[k]);
    cell.oninput = ({ target }) => {
      const typed = parseFloat(/** @type {HTMLInputElement} */ (target).value.replace(",", "."));
      if (Number.isFinite(typed)) board.position[k] = typed;
      keep(site);
    };
    return cell;
  });
  const onclick = () => {
    boards = boards.filter((other) => other !== board);
    keep(site);
  };
  const remove = element("button", { type: "button", ariaLabel: `Remove planned ${board.id}`, onclick }, "Remove");
  return element("tr", {}, element("th", { scope: "row" }, board.id), ...cells, element("td", { className: "number" }), element("td", {}, remove));
}

function showForecast() {
  const { forecast, boardCount = 0, trouble } = result;
  const box = find("#forecast");
  setTexts(find("#forecast-notes"), "li", forecast?.advice.slice(1) ?? []);
  if (trouble) return showVerdict(box, "bad", "No prediction", trouble);
  if (!forecast) return showVerdict(box, "muted", "Try a layout", "Place boards on the map, and see how well they would locate a tag. Add a floor plan first if you have one.");
  const { median_m: medianM, covered_share: share } = forecast.coverage;
  const headline = medianM === null ? "too few to locate a tag" : `about ${fixed(100 * medianM, 0)} cm`;
  showVerdict(box, share > 0.95 ? "good" : share ? "doubt" : "bad", `${counted(boardCount, "board")}: ${headline}`, forecast.advice[0]);
}

/** @param {Site} site */
export function showPlanner(site) {
  recall(site);
  predict(site);
  showForecast();
  const body = find("#layout-form tbody");
  const isTyping = document.activeElement instanceof HTMLInputElement && body.contains(document.activeElement) && body.children.length === boards.length;
  if (!isTyping && isDue(body, site.name, boards)) body.replaceChildren(...boards.map((board) => newRow(site, board)));
  const sigmas = new Map(Object.entries(result.forecast?.self_survey.sigma_m ?? {}));
  boards.forEach(({ id }, index) => setText(find(".number", body.children[index]), fixed(sigmas.get(id), 2)));
  usualSides(site).forEach((usual, k) => (named(SIDES[k]).placeholder = String(usual)));
  find("#layout-form table").hidden = !boards.length;
  const isOffered = { suggested: result.forecast?.next_board, corners: !boards.length, copy: site.latest, clear: boards.length, download: boards.length };
  Object.entries(isOffered).forEach(([button, isShown]) => (find(`#layout-form [value="${button}"]`).hidden = !isShown));
}
