// The Survey tab: edits the network's description.
/** @import { Site } from "./site.js" */
/** @import { Description, Estimate } from "./types.js" */

import { element, field, find, findAll, onSubmit, setOptions } from "./dom.js";
import { fixed } from "./words.js";

const SAVED = "Saved. The map shows the effect.";
/** What the fields were last filled from. They are left alone otherwise, since the user may be typing. */
const filled = { node: "", site: "", tapes: "" };

/** @param {string} name */
const named = (name) => field(`#survey [name="${name}"]`);

/** Undefined if the field is empty. A decimal comma will do. @param {string} name */
function numberIn(name) {
  const text = named(name).value.trim();
  const value = Number(text.replace(",", ".").replace("−", "-"));
  if (!Number.isFinite(value)) throw new Error(`"${text}" is not a number.`);
  return text ? value : undefined;
}

/** @param {Description} description */
function editNode(description) {
  const isSolid = description.dimensions === 3;
  const [x, y] = ["x", "y"].map(numberIn);
  const [z, low, high] = isSolid ? ["z", "low", "high"].map(numberIn) : [];
  const position = (isSolid ? [x, y, z] : [x, y]).filter((m) => m !== undefined);
  const range = [low, high].filter((m) => m !== undefined);
  const isAnchor = x !== undefined || y !== undefined;
  if (isAnchor && position.length < description.dimensions) throw new Error(`a position needs ${isSolid ? "x, y and the height" : "x and y"}.`);
  if (range.length === 1) throw new Error("give both the lowest and the highest height, or neither.");
  // A Map, because a node may be named like a property of every object.
  const nodes = new Map(Object.entries(description.nodes ?? {}));
  nodes.set(named("node").value, {
    ...nodes.get(named("node").value),
    position: isAnchor ? position : undefined,
    height: isAnchor ? undefined : z,
    height_range: range.length ? range : undefined,
    mobile: named("mobile").checked,
  });
  description.nodes = Object.fromEntries(nodes);
}

/** Replaces the distance between two nodes, or removes it. @param {Description} description @param {string} a @param {string} b @param {number} [m] */
function editTape(description, a, b, m) {
  const others = (description.distances ?? []).filter((tape) => !((tape.a === a && tape.b === b) || (tape.a === b && tape.b === a)));
  description.distances = m === undefined ? others : [...others, { a, b, m }];
}

/** @param {() => Site} site */
export function startSurvey(site) {
  const save = (/** @type {(description: Description) => void} */ edit) => site().describe(edit).then(() => SAVED);
  onSubmit("#node-form", () => save(editNode));
  onSubmit("#tape-form", (removed) => {
    const [a, b, m] = removed ? JSON.parse(removed) : [named("a").value, named("b").value, numberIn("m")];
    return save((description) => editTape(description, a, b, m));
  });
  onSubmit("#site-form", () => save((description) => {
    description.dimensions = Number(named("dimensions").value);
    description.antenna_delay_ns = numberIn("delay");
  }));
  named("node").onchange = () => Object.assign(site(), { node: named("node").value }).changed();
  // Enter must save, and not press the first Remove button.
  named("m").onkeydown = (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    find("#tape-form .primary").click();
  };
}

/** @param {keyof typeof filled} part @param {unknown[]} sources */
function isDue(part, ...sources) {
  const before = filled[part];
  filled[part] = JSON.stringify(sources);
  return filled[part] !== before;
}

/** @param {Site} site @param {Estimate} estimate */
export function showSurvey(site, estimate) {
  const { description } = site;
  ["node", "a", "b"].forEach((name) => setOptions(named(name), estimate.nodes.map((node) => node.id)));
  findAll("#survey .solid").forEach((part) => (part.hidden = description.dimensions === 2));
  const id = site.node ?? named("node").value;
  const known = new Map(Object.entries(description.nodes ?? {})).get(id) ?? {};
  if (isDue("node", site.name, id, known)) {
    const [[x, y, z = known.height], [low, high]] = [known.position ?? [], known.height_range ?? []];
    Object.entries({ node: id, x, y, z, low, high }).forEach(([name, value]) => (named(name).value = String(value ?? "")));
    named("mobile").checked = known.mobile ?? false;
  }
  const position = estimate.nodes.find((node) => node.id === id)?.position;
  ["x", "y", "z"].forEach((name, axis) => (named(name).placeholder = position ? `≈ ${fixed(position[axis], 2)}` : ""));
  named("delay").placeholder = estimate.antenna_delay ? `≈ ${fixed(estimate.antenna_delay.antenna_delay_ns, 2)}` : "";
  if (isDue("site", site.name, description.dimensions, description.antenna_delay_ns)) {
    named("dimensions").value = String(description.dimensions);
    named("delay").value = String(description.antenna_delay_ns ?? "");
  }
  if (isDue("tapes", site.name, description.distances)) {
    find("#tapes").replaceChildren(...(description.distances ?? []).map(({ a, b, m }) => element("li", {}, `${a} – ${b}: ${m} m`,
      element("button", { value: JSON.stringify([a, b]), formNoValidate: true, ariaLabel: `Remove ${a} – ${b}` }, "Remove"))));
    if (named("a").value === named("b").value) named("b").value = estimate.nodes[1]?.id ?? "";
  }
}
