// The table of every node's stated position and height.
/** @import { Site } from "./site.js" */
/** @import { Description, Estimate, NodeDescription } from "./types.js" */

import { causeOf, element, find, findAll, isDue, numberCell, onSubmit, parseNumber, setOutput } from "./dom.js";
import { cellsOf, placeCells } from "./paste.js";
import { isSought } from "./tables.js";
import { counted, fixed, naturalOrder } from "./words.js";

const COLUMNS = ["x", "y", "Height", "Lowest", "Highest"];
const MOVES = COLUMNS.length;

/** Each node's row and fields, in the table's order. @type {Map<string, { row: HTMLElement, inputs: HTMLInputElement[] }>} */
let rows = new Map();

/** @param {string} id */
function newRow(id) {
  const moves = element("td", {}, element("input", { type: "checkbox", ariaLabel: `${id} moves` }));
  const cells = COLUMNS.map((column, k) => Object.assign(numberCell(`${column} of ${id}`, undefined), { className: k > 1 ? "solid" : "" }));
  const row = element("tr", {}, element("th", { scope: "row" }, id), ...cells, moves);
  return { row, inputs: [...row.querySelectorAll("input")] };
}

/** @param {HTMLInputElement[]} inputs */
const isEdited = (inputs) => inputs.some((input) => input.classList.contains("edited"));

/** @param {HTMLInputElement[]} inputs @param {boolean} isSolid @returns {NodeDescription} */
function readRow(inputs, isSolid) {
  const [x, y, z, low, high] = inputs.slice(0, isSolid ? MOVES : 2).map((input) => parseNumber(input.value));
  const position = [x, y, z].filter((m) => m !== undefined);
  const range = [low, high].filter((m) => m !== undefined);
  const isAnchor = x !== undefined || y !== undefined;
  if (isAnchor && position.length < (isSolid ? 3 : 2)) throw new Error(`a position needs ${isSolid ? "x, y and the height" : "x and y"}.`);
  if (range.length === 1) throw new Error("give both the lowest and the highest height, or neither.");
  return { position: isAnchor ? position : undefined, height: isAnchor ? undefined : z, height_range: range.length ? range : undefined, mobile: inputs[MOVES].checked || undefined };
}

/** Changes some nodes, and drops those of which nothing is left. @param {Description} description @param {[string, NodeDescription][]} changes */
export function editNodes(description, changes) {
  // A Map, because a node may be named like a property of every object.
  const nodes = new Map(Object.entries(description.nodes ?? {}));
  for (const [id, change] of changes) {
    const node = { ...nodes.get(id), ...change };
    if (Object.values(node).some((value) => value !== undefined)) nodes.set(id, node);
    else nodes.delete(id);
  }
  description.nodes = Object.fromEntries(nodes);
}

/** @param {Description} description */
function applyRows(description) {
  editNodes(description, [...rows].filter(([, { inputs }]) => isEdited(inputs)).map(([id, { inputs }]) => {
    try {
      return [id, readRow(inputs, description.dimensions === 3)];
    } catch (error) {
      inputs[0].focus();
      throw new Error(`${id}: ${causeOf(error)}`, { cause: error });
    }
  }));
}

/** Returns what to tell the user. @param {string[][]} cells @param {HTMLInputElement} target */
function paste(cells, target) {
  const shown = [...rows].filter(([, { row }]) => !row.hidden);
  const startRow = shown.findIndex(([, { inputs }]) => inputs.includes(target));
  const { changes, unknown, isByName } = placeCells(cells, shown.map(([id]) => id), [startRow, shown[startRow][1].inputs.indexOf(target)]);
  for (const { id, column, text } of changes) {
    const input = rows.get(id)?.inputs[column];
    if (!input || input.parentElement?.hidden) continue;
    if (column === MOVES) input.checked = /^(1|x|y|yes|true)$/i.test(text);
    else input.value = text;
    input.classList.add("edited");
  }
  const count = counted(new Set(changes.map(({ id }) => id)).size, "row");
  const left = unknown.length ? ` The table has no ${unknown.slice(0, 5).join(", ")}${unknown.length > 5 ? "…" : ""}, so ${counted(unknown.length, "row")} went unused.` : "";
  return `Filled ${count} ${isByName ? "by name" : "in order"}.${left} Check them, and save.`;
}

/** @param {() => Site} site @param {(edit: (description: Description) => void) => Promise<string>} save */
export function startSheet(site, save) {
  const [body, form] = [find("#node-form tbody"), find("#node-form")];
  onSubmit("#node-form", async (button) => {
    const answer = button === "revert" ? "" : await save(applyRows);
    findAll("#node-form .edited").forEach((input) => input.classList.remove("edited"));
    site().changed();
    return answer;
  });
  body.oninput = ({ target }) => /** @type {Element} */ (target).classList.add("edited");
  body.onpaste = (event) => {
    const cells = cellsOf(event.clipboardData?.getData("text/plain") ?? "");
    if (cells.flat().length < 2 || !(event.target instanceof HTMLInputElement)) return;
    event.preventDefault();
    try {
      setOutput(form, paste(cells, event.target), "busy");
    } catch (error) {
      setOutput(form, `Not pasted: ${causeOf(error)}`, "failed");
    }
  };
}

/** Marks some nodes' rows, and puts the focus in the first. @param {string[]} ids @param {string} column */
export function focusRows(ids, column) {
  rows.forEach(({ row }, id) => (row.ariaCurrent = String(ids.includes(id))));
  (rows.get(ids[0]) ?? [...rows.values()][0])?.inputs[COLUMNS.indexOf(column)].focus();
}

/** Rows that the user has edited are left alone. @param {Site} site @param {Estimate} estimate */
export function showSheet({ name, description }, estimate) {
  const [body, stated] = [find("#node-form tbody"), new Map(Object.entries(description.nodes ?? {}))];
  const positions = new Map(estimate.nodes.map((node) => [node.id, node.mobile ? null : node.position]));
  const ids = [...new Set([...positions.keys(), ...stated.keys()])].sort(naturalOrder);
  if (isDue(find("#node-form"), name)) rows.clear();
  if (isDue(body, name, ids)) {
    rows = new Map(ids.map((id) => [id, rows.get(id) ?? newRow(id)]));
    body.replaceChildren(...[...rows.values()].map(({ row }) => row));
  }
  findAll("#survey .solid").forEach((part) => (part.hidden = description.dimensions === 2));
  for (const [id, { row, inputs }] of rows) {
    row.hidden = !isSought(id);
    [0, 1, 2].forEach((axis) => (inputs[axis].placeholder = positions.get(id) ? fixed(positions.get(id)?.[axis], 2) : ""));
    if (isEdited(inputs)) continue;
    const { position = [], height, height_range: range = [], mobile = false } = stated.get(id) ?? {};
    [position[0], position[1], position[2] ?? height, range[0], range[1]].forEach((value, k) => (inputs[k].value = String(value ?? "")));
    inputs[MOVES].checked = mobile;
  }
}
