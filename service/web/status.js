// The Status tab: the verdict, the next steps, and what to fix.
/** @import { Site } from "./site.js" */
/** @import { Guide } from "./steps.js" */
/** @import { Bridge, Estimate, Verdict } from "./types.js" */

import { element, find, isDue, setText, setTexts, showVerdict } from "./dom.js";
import { showSteps } from "./steps.js";
import { counted, duration, fixed, linkName } from "./words.js";

const MOST_OF_A_KIND = 3;
/** @type {Record<string, string[]>} */
const HEADLINES = { solved: ["good", "✓ Located"], partial: ["doubt", "! Partly located"], unsolved: ["bad", "✕ Not located yet"] };
/** @type {Record<string, string>} */
const FRAMES = { anchor_free: "a choice, since no position is stated", partly_anchored: "partly fixed by the stated positions", anchored: "fixed by the stated positions" };

/** An estimate that an earlier release stored has no verdict. @param {Site} site @param {Estimate} estimate @returns {Verdict} */
function verdictOf({ isEstimating, description }, { verdict, nodes, rigidity }) {
  if (verdict) return verdict;
  if (isEstimating) return { outcome: "unsolved", summary: `The network holds ${counted(description.round_count ?? 0, "round")}. The first map of a large site takes a while.`, steps: [] };
  if (!nodes.length) return { outcome: "unsolved", summary: "No measurements have come. Connect a board, or upload a recording under Files.", steps: [] };
  const located = nodes.filter((node) => node.status === "located").length;
  const outcome = located === nodes.length ? "solved" : nodes.some((node) => node.position && !node.anchor) ? "partial" : "unsolved";
  return { outcome, summary: `${located} of ${nodes.length} nodes are located. ${rigidity.advice.join(" ")}`, steps: [] };
}

/** @param {string[]} sentences @param {string} where */
function firstFew(sentences, where) {
  const more = sentences.length - MOST_OF_A_KIND;
  return more > 1 ? [...sentences.slice(0, MOST_OF_A_KIND), `${more} more like these are under ${where}.`] : sentences;
}

/** @param {string} text */
const sentence = (text) => (/[.!?]$/.test(text) ? text : `${text}.`);

/** What keeps measurements from coming. @param {Site} site */
function outages({ bridges, latest, isRecording, staleMs }) {
  const isOneOnline = bridges.some((bridge) => bridge.online);
  const found = bridges.flatMap(({ id, online, silent_s: silentS, health }) => {
    if (!online) return [`The bridge ${id} has been gone for ${duration(silentS)}. Check that it runs and can reach the service.`];
    const troubles = [health.problem, ...health.ports.map((port) => port.problem)];
    return troubles.filter((trouble) => trouble != null).map((trouble) => sentence(`The bridge ${id} reports: ${trouble}`));
  });
  if (found.length || !latest || isRecording || !staleMs) return found;
  return [`No measurements are coming. Check ${isOneOnline ? "the boards' power and the cable" : "that the board is plugged in and that the bridge runs"}.`];
}

/** What the steps do not say already. @param {Site} site @param {Estimate} estimate */
function problems({ isRecording }, { nodes, links, warnings, verdict }) {
  const steps = verdict?.steps ?? [];
  const advised = new Set(steps.flatMap((step) => step.nodes));
  const still = new Set(nodes.filter((node) => !node.mobile).map((node) => node.id));
  const blocked = links.filter((link) => link.suspect && still.has(link.a) && still.has(link.b)).sort((a, b) => (b.residual_m ?? 0) - (a.residual_m ?? 0));
  const silent = nodes.filter((node) => node.stale && node.silent_s !== null);
  const excess = (/** @type {number | null} */ m) => (m ? `${fixed(m, 1)} m ` : "");
  const silence = (/** @type {string} */ time) => (isRecording ? `was silent for the last ${time}.` : `has been silent for ${time}. Check its power.`);
  const doubted = nodes.filter((node) => node.reason && !advised.has(node.id));
  // Many ambiguous nodes mostly share one mirror image, which a step settles.
  const isOneDoubt = steps.length > 0 && doubted.filter((node) => node.rival_position).length > 1;
  return [
    ...firstFew(doubted.filter((node) => !(isOneDoubt && node.rival_position)).map((node) => `${node.id} is ${node.status}. ${node.reason}`), "Nodes"),
    ...firstFew(silent.map((node) => `${node.id} ${silence(duration(node.silent_s ?? 0))}`), "Nodes"),
    ...warnings.map((warning) => warning.message).filter((message) => !steps.some((step) => step.message === message)),
    ...firstFew(blocked.map((link) => `The link ${linkName(link)} reads ${excess(link.residual_m)}too long, so it is discounted. Something probably blocks it.`), "Links"),
  ];
}

/** Still boards that hear no other still board are placed by carrying a tag among them. @param {Estimate} estimate */
function showWalk({ nodes, links, verdict, frame }) {
  const still = new Set(nodes.filter((node) => !node.mobile).map((node) => node.id));
  const linked = new Set(links.filter((link) => still.has(link.a) && still.has(link.b)).flatMap((link) => [link.a, link.b]));
  const walked = nodes.filter((node) => !node.mobile && !node.anchor && !linked.has(node.id) && node.silent_s !== null);
  const pending = verdict?.steps.find((step) => step.action === "walk")?.nodes ?? [];
  const value = walked.filter((node) => node.status === "located" && !pending.includes(node.id)).length;
  find("#walk").hidden = !walked.length || still.size === nodes.length || (frame === "anchored" && value === walked.length);
  setText(find("#walk span"), `${value} of ${counted(walked.length, "board")} placed firmly.`);
  Object.assign(find("#walk progress"), { max: walked.length || 1, value });
}

/** @param {Estimate} estimate */
function showFacts({ frame, rigidity, solver, antenna_delay: delay, nodes }) {
  const rows = [
    ["The axes are", FRAMES[frame] ?? frame],
    ["Links between still boards", rigidity.globally_rigid ? "allow one shape only" : rigidity.distance.rigid ? "hold a shape, but it might fold" : "do not hold a shape alone"],
    ["Antenna delay", delay ? `estimated at ${fixed(delay.antenna_delay_ns, 2)} ns` : "not estimated"],
    ["Measurements used", solver.receptions_used.toLocaleString("en")],
  ];
  find("#facts").hidden = !nodes.length;
  if (isDue(find("#ranks"), rows)) find("#ranks").replaceChildren(...rows.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
}

/** @param {Bridge} bridge */
const figures = ({ id, health }) => `The bridge ${id} sends ${fixed(health.rounds_per_s, 1)} rounds a second. It has skipped ${counted(health.bad_frames, "bad frame")}, and has ${counted(health.backlog_rounds, "round")} still to send.`;

/** @param {Site} site @param {Estimate} estimate @param {Guide} guide */
export function showStatus(site, estimate, guide) {
  const { outcome, summary, steps } = verdictOf(site, estimate);
  const [[tone, headline], stopped] = [HEADLINES[outcome] ?? HEADLINES.partial, site.isHistory ? [] : outages(site)];
  if (site.latest && site.staleMs && stopped.length) showVerdict(find("#verdict"), "doubt", "! Nothing is being measured", `The map is the last one known. ${summary}`);
  else showVerdict(find("#verdict"), site.latest ? tone : "muted", site.latest ? headline : site.isEstimating ? "Working out the map" : "Waiting for measurements", summary);
  showSteps(site, stopped.length && site.staleMs ? [] : steps, guide);
  showWalk(estimate);
  showFacts(estimate);
  const found = [...stopped, ...problems(site, estimate)];
  find("#warnings-title").hidden = !found.length;
  setTexts(find("#warnings"), "li", found);
  setTexts(find("#bridges"), "p", site.bridges.filter((bridge) => bridge.online).map(figures));
}
