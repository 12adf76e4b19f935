// The verdict's next steps, each with the control that does it.
/** @import { Site } from "./site.js" */
/** @import { Step } from "./types.js" */

import { element, find, isDue, onSubmit, parseNumber, setMessage } from "./dom.js";
import { copyBoards } from "./planner.js";
import { editNodes, focusRows } from "./sheet.js";
import { editTape } from "./survey.js";
import { naturalOrder } from "./words.js";

/**
 * @typedef {{ tab: (name: string) => void, locate: (id: string) => void }} Guide Leads the user somewhere.
 * @typedef {(site: Site, step: Step, guide: Guide, typed: string) => void | Promise<void>} Act
 */

/** @param {string} column @returns {Act} */
const inTable = (column) => (_, { nodes }, guide) => {
  guide.tab("survey");
  focusRows(nodes, column);
};
/** @param {string} name @returns {Act} */
const inTab = (name) => (_site, _step, guide) => guide.tab(name);
/** @type {Act} */
const showNode = (_, { nodes }, guide) => {
  if (nodes.length) guide.locate(nodes[0]);
  guide.tab("nodes");
};

/** Each action's buttons. @type {Record<string, Record<string, Act>>} */
const CONTROLS = {
  state_heights: { "Enter the heights": inTable("Height") },
  survey_nodes: { "Place boards on a floor plan": inTab("floor"), "Type the positions": inTable("x") },
  mend_description: {
    "Edit the description": (site, step, guide, typed) => {
      const isWidth = site.shown.warnings.some(({ code, message }) => code === "counter_width" && message === step.message);
      inTable("x")(site, step, guide, typed);
      if (isWidth) find('[name="bits"]').focus();
    },
  },
  measure_distance: {
    "Save this distance": (site, { nodes: [a, b] }, _, typed) => site.describe((description) => editTape(description, a, b, parseNumber(typed))),
  },
  declare_mobile: {
    "Mark as moving": (site, { nodes }) =>
      site.describe((description) => editNodes(description, nodes.map((id) => [id, { mobile: true, position: undefined }]))),
  },
  add_boards: {
    "Find the best place for one": (site, _, guide) => {
      guide.tab("planner");
      copyBoards(site);
    },
  },
  clear_links: { "Show the links": inTab("links") },
  check_boards: { "Show the board": showNode },
  mend_firmware: { "Show the board": showNode },
  walk: {
    "Show the whole walk so far": (site) => {
      site.choices.trailS = Infinity;
    },
  },
  record_more: { "Upload more": inTab("data") },
};

/** @param {Site} site @param {Step} step @param {Guide} guide @param {boolean} isFirst */
function newStep(site, step, guide, isFirst) {
  const controls = Object.hasOwn(CONTROLS, step.action) ? CONTROLS[step.action] : {};
  const typed = element("input", { inputMode: "decimal", required: true });
  const buttons = Object.keys(controls).map((value, index) => element("button", { value, className: isFirst && !index ? "primary" : "" }, value));
  const tape = step.action === "measure_distance" ? [element("label", {}, `${step.nodes.toSorted(naturalOrder).join(" to ")} (m)`, typed)] : [];
  const form = element("form", {}, element("p", {}), element("div", { className: "fields" }, ...tape, ...buttons), element("output", {}));
  onSubmit(form, async (button) => {
    await controls[button](site, step, guide, typed.value);
    return "";
  });
  return element("li", {}, form);
}

/** @param {Site} site @param {Step[]} steps @param {Guide} guide */
export function showSteps(site, steps, guide) {
  const list = find("#steps");
  // The advice of a live network may change while the user is typing an answer to it.
  if (document.activeElement instanceof HTMLInputElement && list.contains(document.activeElement) && !list.querySelector('[aria-busy="true"]')) return;
  if (isDue(list, site.name, steps.map(({ action, nodes }) => [action, nodes]))) {
    list.replaceChildren(...steps.map((step, index) => newStep(site, step, guide, index === 0)));
  }
  steps.forEach((step, index) => setMessage(find("p", list.children[index]), step.message));
  find("#steps-title").hidden = !steps.length;
}
