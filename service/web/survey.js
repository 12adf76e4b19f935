// The Survey tab: edits the network's description.
/** @import { Site } from "./site.js" */
/** @import { Description, Estimate } from "./types.js" */

import { json, route } from "./api.js";
import { ask, element, field, find, isDue, onSubmit, parseNumber, setOptions } from "./dom.js";
import { showSheet, startSheet } from "./sheet.js";
import { fixed } from "./words.js";

const SAVED = "Saved. The map shows the effect.";

/** @param {string} name */
const named = (name) => field(`#survey [name="${name}"]`);

/** @param {string} name */
const numberIn = (name) => parseNumber(named(name).value);

/** Keeps the description valid: in 2D nothing has a height, and in 3D a position needs one. @param {Description} description @param {number} dimensions */
function setDimensions(description, dimensions) {
  description.dimensions = dimensions;
  for (const node of Object.values(description.nodes ?? {})) {
    node.position &&= [...node.position, 0].slice(0, dimensions);
    if (dimensions === 2) node.height = node.height_range = undefined;
  }
}

/** Replaces the distance between two nodes, or removes it. @param {Description} description @param {string} a @param {string} b @param {number} [m] */
export function editTape(description, a, b, m) {
  const others = (description.distances ?? []).filter((tape) => !((tape.a === a && tape.b === b) || (tape.a === b && tape.b === a)));
  description.distances = m === undefined ? others : [...others, { a, b, m }];
}

/** @param {() => Site} site */
export function startSurvey(site) {
  const save = (/** @type {(description: Description) => void} */ edit) => site().describe(edit).then(() => SAVED);
  startSheet(site, save);
  onSubmit("#tape-form", (removed) => {
    const [a, b, m] = removed ? JSON.parse(removed) : [named("a").value, named("b").value, numberIn("m")];
    return save((description) => editTape(description, a, b, m));
  });
  onSubmit("#site-form", async () => {
    const { dimensions, nodes = {} } = site().description;
    const losesHeights = dimensions === 3 && numberIn("dimensions") === 2 && Object.values(nodes).some((node) => node.position ?? node.height ?? node.height_range);
    if (losesHeights && !(await ask("In 2 dimensions the stated heights are dropped.", "Drop them"))) return "Nothing was changed.";
    return save((description) => {
      setDimensions(description, Number(named("dimensions").value));
      [description.antenna_delay_ns, description.counter_bits] = [numberIn("delay"), numberIn("bits")];
    });
  });
  onSubmit("#text-form", async () => {
    await json(route(site().name), "PUT", new Blob([named("text").value]));
    return site().follow().then(() => SAVED);
  });
  // Enter must save, and not press the first Remove button.
  named("m").onkeydown = (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    find("#tape-form .primary").click();
  };
}

/** @param {Site} site @param {Estimate} estimate */
export function showSurvey(site, estimate) {
  const { description } = site;
  showSheet(site, estimate);
  ["a", "b"].forEach((name) => setOptions(named(name), estimate.nodes.map((node) => node.id)));
  named("delay").placeholder = estimate.antenna_delay ? `≈ ${fixed(estimate.antenna_delay.antenna_delay_ns, 2)}` : "";
  const { dimensions, antenna_delay_ns: delay, counter_bits: bits } = description;
  if (isDue(find("#site-form"), site.name, dimensions, delay, bits)) {
    Object.entries({ dimensions, delay, bits }).forEach(([name, value]) => (named(name).value = String(value ?? "")));
  }
  const text = JSON.stringify({ ...description, round_count: undefined }, null, 2);
  if (isDue(named("text"), site.name, text)) named("text").value = text;
  if (isDue(find("#tapes"), site.name, description.distances)) {
    find("#tapes").replaceChildren(...(description.distances ?? []).map(({ a, b, m }) => element("li", {}, `${a} – ${b}: ${m} m`,
      element("button", { value: JSON.stringify([a, b]), formNoValidate: true, ariaLabel: `Remove ${a} – ${b}` }, "Remove"))));
    if (named("a").value === named("b").value) named("b").value = estimate.nodes[1]?.id ?? "";
  }
}
