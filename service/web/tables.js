// The Nodes and Links tabs: a table of all, and charts of the selected one.
/** @import { Site } from "./site.js" */
/** @import { Estimate, Link } from "./types.js" */

import { chart } from "./chart.js";
import { field, find, setMessage, setRows, setText } from "./dom.js";
import { timeOf } from "./tracks.js";
import { duration, fixed, linkName, linkState, naturalOrder, nodeState, sigmaM } from "./words.js";

const MOST_LINKS = 150;
const LIGHT_M_PER_NS = 0.299702547;

/** Whether `id` holds what is typed in the search field. @param {string} id */
export const isSought = (id) => id.toLowerCase().includes(field("#search").value.trim().toLowerCase());

/**
 * A figure over the recent estimates.
 * @param {Site} site @param {string} title @param {number} digits @param {(estimate: Estimate) => number | null | undefined} read
 */
function recent(site, title, digits, read) {
  const series = site.isRecording ? [] : site.samples.map((sample) => [timeOf(sample), read(sample) ?? NaN]);
  return chart(title, digits, series, read(site.shown));
}

/**
 * Gives what a tape would read along a link. `range_m` lacks the stated antenna delay, but still holds what was
 * estimated beyond it. `report/table.rs` reckons the same.
 * @param {Pick<Site, "description">} site @param {Estimate} estimate
 */
export function lengths({ description }, { nodes, antenna_delay: shared }) {
  const stated = new Map(Object.entries(description.nodes ?? {}));
  const delaysNs = new Map(nodes.map(({ id, antenna_delay: own }) => {
    const ownNs = stated.get(id)?.antenna_delay_ns;
    const estimated = own ?? (ownNs === undefined ? shared : null);
    return [id, estimated ? estimated.antenna_delay_ns - (ownNs ?? description.antenna_delay_ns ?? 0) : 0];
  }));
  return (/** @type {Link | undefined} */ link) =>
    link?.range_m == null ? null : link.range_m - (LIGHT_M_PER_NS * ((delaysNs.get(link.a) ?? 0) + (delaysNs.get(link.b) ?? 0))) / 2;
}

/** @param {string} selector @param {string} title @param {string} about @param {Node[]} charts */
function showDetail(selector, title, about, charts) {
  setText(find(`${selector} h2`), title);
  setMessage(find(`${selector} p`), about);
  find(`${selector} .charts`).replaceChildren(...charts);
}

/** @param {Site} site @param {Pick<Site, "node" | "link">} choice @param {string} panel */
function select(site, choice, panel) {
  Object.assign(site, choice).changed();
  find(panel).scrollTo(0, 0);
}

/** @param {Site} site @param {Estimate} estimate */
export function showNodes(site, estimate) {
  setRows(find("#nodes table"), estimate.nodes.filter((node) => isSought(node.id)).sort((a, b) => naturalOrder(a.id, b.id)).map((node) => {
    const [state, tone] = nodeState(node);
    const cells = [node.id, state, node.position?.map((m) => fixed(m, 2)).join(", ") ?? "–", fixed(sigmaM(node), 2)];
    return { cells, tone, isSelected: node.id === site.node, select: () => select(site, { node: node.id, link: undefined }, "#nodes") };
  }));
  const own = (/** @type {Estimate} */ sample) => sample.nodes.find((node) => node.id === site.node);
  const node = own(estimate);
  find("#node-detail").hidden = !node;
  if (!node) return;
  const reference = estimate.reference_node;
  const clock = (/** @type {Estimate} */ sample) => (sample.reference_node === reference ? own(sample)?.clock : null);
  const about = [
    node.reason,
    node.stale && node.silent_s !== null && `It has been silent for ${duration(node.silent_s)}.`,
    node.velocity && `It moves at ${fixed(Math.hypot(...node.velocity), 1)} m/s.`,
    node.id === reference ? "Its clock is the reference." : node.clock ? `Its clock is given against ${reference}'s.` : "Its clock is not known.",
  ];
  showDetail("#node-detail", node.id, about.filter(Boolean).join(" "), !node.clock ? [] : [
    recent(site, "Skew (ppm)", 3, (sample) => clock(sample)?.skew_ppm),
    recent(site, "Offset (s)", 9, (sample) => clock(sample)?.offset_s),
  ]);
}

/** @param {Site} site @param {Estimate} estimate */
export function showLinks(site, estimate) {
  const isChosen = (/** @type {Link} */ link) => Boolean(site.link?.includes(link.a) && site.link.includes(link.b));
  const only = field("#links-of-node").checked ? site.node : undefined;
  const links = estimate.links.filter((link) => (only === undefined ? isSought(link.a) || isSought(link.b) : link.a === only || link.b === only));
  const lengthM = lengths(site, estimate);
  links.sort((a, b) => Number(b.suspect) - Number(a.suspect));
  setRows(find("#links table"), links.slice(0, MOST_LINKS).map((link) => {
    const [state, tone] = linkState(link, site.description.link_bias_m);
    const cells = [linkName(link), state, fixed(lengthM(link), 2), fixed(link.residual_m, 2)];
    return { cells, tone, isSelected: isChosen(link), select: () => select(site, { node: only, link: [link.a, link.b] }, "#links") };
  }));
  field("#links-of-node").disabled = site.node === undefined;
  setText(find("#more-links"), links.length > MOST_LINKS ? `${links.length - MOST_LINKS} more. Select a node to narrow the list.` : "");
  const link = estimate.links.find(isChosen);
  find("#link-detail").hidden = !link;
  if (!link) return;
  const noise = link.noise_m === null ? "" : `, each good to ${fixed(link.noise_m, 3)} m`;
  const raw = link.range_m === lengthM(link) ? "" : ` With the estimated antenna delay left in, it reads ${fixed(link.range_m, 2)} m.`;
  showDetail("#link-detail", linkName(link), `It rests on ${link.receptions} measurements${noise}.${raw}`, [
    recent(site, "Length (m)", 3, (sample) => lengths(site, sample)(sample.links.find(isChosen))),
    recent(site, "Too long by (m)", 3, (sample) => sample.links.find(isChosen)?.residual_m),
  ]);
}
