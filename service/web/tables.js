// The Nodes and Links tabs: a table of all, and charts of the selected one.
/** @import { Site } from "./site.js" */
/** @import { Estimate, Link } from "./types.js" */

import { chart } from "./chart.js";
import { field, find, setRows, setText } from "./dom.js";
import { duration, fixed, linkName, linkState, nodeState, sigmaM } from "./words.js";

const MOST_LINKS = 150;

/** @param {string} selector @param {string} title @param {string} about @param {Node[]} charts */
function showDetail(selector, title, about, charts) {
  setText(find(`${selector} h2`), title);
  setText(find(`${selector} p`), about);
  find(`${selector} .charts`).replaceChildren(...charts);
}

/** @param {Site} site @param {Pick<Site, "node" | "link">} choice @param {string} panel */
function select(site, choice, panel) {
  Object.assign(site, choice).changed();
  find(panel).scrollTo(0, 0);
}

/** @param {Site} site @param {Estimate} estimate */
export function showNodes(site, estimate) {
  setRows(find("#nodes table"), estimate.nodes.map((node) => {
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
  showDetail("#node-detail", node.id, about.filter(Boolean).join(" "), [
    chart(site, "Skew (ppm)", 3, (sample) => clock(sample)?.skew_ppm),
    chart(site, "Offset (s)", 9, (sample) => clock(sample)?.offset_s),
  ]);
}

/** @param {Site} site @param {Estimate} estimate */
export function showLinks(site, estimate) {
  const isChosen = (/** @type {Link} */ link) => Boolean(site.link?.includes(link.a) && site.link.includes(link.b));
  const only = field("#links-of-node").checked ? site.node : undefined;
  const links = estimate.links.filter((link) => only === undefined || link.a === only || link.b === only);
  links.sort((a, b) => Number(b.suspect) - Number(a.suspect));
  setRows(find("#links table"), links.slice(0, MOST_LINKS).map((link) => {
    const [state, tone] = linkState(link, site.description.link_bias_m);
    const cells = [linkName(link), state, fixed(link.range_m, 2), fixed(link.residual_m, 2)];
    return { cells, tone, isSelected: isChosen(link), select: () => select(site, { node: only, link: [link.a, link.b] }, "#links") };
  }));
  field("#links-of-node").disabled = site.node === undefined;
  setText(find("#more-links"), links.length > MOST_LINKS ? `${links.length - MOST_LINKS} more. Select a node to narrow the list.` : "");
  const link = estimate.links.find(isChosen);
  find("#link-detail").hidden = !link;
  if (!link) return;
  const noise = link.noise_m === null ? "" : `, each good to ${fixed(link.noise_m, 3)} m`;
  showDetail("#link-detail", linkName(link), `${link.receptions} receptions${noise}. The residual is the measured length less the fitted one.`, [
    chart(site, "Range (m)", 3, (sample) => sample.links.find(isChosen)?.range_m),
    chart(site, "Residual (m)", 3, (sample) => sample.links.find(isChosen)?.residual_m),
  ]);
}
