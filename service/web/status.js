// The Status tab: whether the network can be solved, and what to fix.
/** @import { Site } from "./site.js" */
/** @import { Bridge, Estimate } from "./types.js" */

import { element, find, setText, setTexts } from "./dom.js";
import { duration, fixed, linkName, sigmaM } from "./words.js";

const MOST_OF_A_KIND = 5;

/** The headline goes by the estimate, since data can fail where the graph is sound. @param {Estimate} estimate */
function headline({ nodes }) {
  const located = nodes.filter((node) => node.status === "located");
  const sigmas = located.filter((node) => !node.anchor).map((node) => sigmaM(node) ?? 0).sort((a, b) => a - b);
  const accuracy = sigmas.length ? `, typically to ${fixed(sigmas[sigmas.length >> 1], 2)} m` : "";
  if (located.length && located.length === nodes.length) return ["good", `✓ Yes. All ${nodes.length} nodes are located${accuracy}.`];
  if (!sigmas.length) return ["bad", "✕ Not yet. No position has been settled."];
  return ["doubt", `! In part. ${located.length} of ${nodes.length} nodes are located${accuracy}.`];
}

/** @param {string[]} sentences @param {string} where */
function firstFew(sentences, where) {
  const more = sentences.length - MOST_OF_A_KIND;
  return more > 0 ? [...sentences.slice(0, MOST_OF_A_KIND), `${more} more like these are under ${where}.`] : sentences;
}

/** @param {Estimate} estimate */
function problems({ nodes, links, warnings }) {
  const still = new Set(nodes.filter((node) => !node.mobile).map((node) => node.id));
  const blocked = links.filter((link) => link.suspect && still.has(link.a) && still.has(link.b));
  const silent = nodes.filter((node) => node.stale && node.silent_s !== null);
  return [
    ...firstFew(nodes.filter((node) => node.reason).map((node) => `${node.id} is ${node.status}. ${node.reason}`), "Nodes"),
    ...firstFew(silent.map((node) => `${node.id} has been silent for ${duration(node.silent_s ?? 0)}. Check its power.`), "Nodes"),
    ...firstFew(blocked.map((link) => `${linkName(link)} reads long, so it is discounted. Clear its line of sight.`), "Links"),
    ...warnings.map((warning) => warning.message),
  ];
}

/** @param {Site} site @param {Estimate} estimate */
export function showStatus(site, estimate) {
  const { advice, clock, distance, joint, laman_plus_one: laman, globally_rigid: unique } = estimate.rigidity;
  const [[tone, text], verdict] = [headline(estimate), find("#verdict")];
  if (!verdict.children.length) verdict.append(element("strong", {}), element("span", {}));
  verdict.className = tone;
  [text, advice[0] ?? ""].forEach((part, index) => setText(verdict.children[index], part));
  setTexts(find("#advice"), "li", advice.slice(1));
  const found = problems(estimate);
  setTexts(find("#warnings"), "li", found.length ? found : ["Nothing."]);
  const ranks = Object.entries({ Clock: clock, Distance: distance, Joint: joint });
  const rows = [
    ...ranks.map(([name, { rank, needed, rigid }]) => [`${name} rank`, `${rank} of ${needed}, ${rigid ? "rigid" : "not rigid"}`]),
    ["Laman plus one", laman ? "yes" : "no"],
    [`Globally rigid in ${site.description.dimensions}D`, unique ? "yes" : "no"],
    ["Frame", estimate.frame.replace("_", " ")],
  ];
  if (find("#ranks").textContent !== rows.flat().join("")) {
    find("#ranks").replaceChildren(...rows.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
  }
}

/** @param {Bridge[]} bridges */
export function showBridges(bridges) {
  const lines = bridges.flatMap(({ id, online, silent_s: silentS, health }) => {
    if (!online) return [`Bridge ${id} has been gone for ${duration(silentS)}.`];
    const troubles = [health.problem, ...health.ports.map((port) => port.problem)].filter(Boolean);
    const figures = `${fixed(health.rounds_per_s, 1)} rounds a second, ${health.bad_frames} bad frames, backlog ${health.backlog_rounds}`;
    return [`Bridge ${id}: ${figures}.`, ...troubles.map((trouble) => `! ${trouble}.`)];
  });
  ["#bridges", "#welcome-bridges"].forEach((selector) => setTexts(find(selector), "p", lines));
}
