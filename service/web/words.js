// How figures and states are put to the user.
/** @import { Link, NodeEstimate } from "./types.js" */

/** @param {number | null | undefined} value @param {number} digits */
export const fixed = (value, digits) => (value == null ? "–" : value.toFixed(digits).replace(/^-(?=[0.]*$)/, ""));

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** @param {number} ms */
export const clockTime = (ms) => new Date(ms).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** The root mean square error. @param {{ covariance: number[][] | null }} node */
export const sigmaM = (node) => node.covariance && Math.sqrt(node.covariance.reduce((sum, row, axis) => sum + row[axis], 0));

/** A word and a tone. @param {NodeEstimate} node @returns {[string, string]} */
export function nodeState(node) {
  if (node.status === "unlocatable") return ["unlocatable", "bad"];
  if (node.stale) return ["silent", "muted"];
  if (node.status === "ambiguous") return ["ambiguous", "doubt"];
  return [node.anchor ? "anchor" : node.mobile ? "moving" : "located", "good"];
}

/** A word and a tone. @param {Link} link @param {number} biasM A clear link's lasting error. @returns {[string, string]} */
export function linkState(link, biasM) {
  if (link.suspect) return ["blocked", "bad"];
  if (Math.abs(link.residual_m ?? 0) > 3 * Math.hypot(biasM, link.noise_m ?? 0.05)) return ["fits poorly", "doubt"];
  if (link.range_m === null) return ["one way", "muted"];
  return link.residual_m === null ? ["unchecked", "muted"] : ["clear", "good"];
}

/** @param {Link} link */
export const linkName = (link) => `${link.a} ${link.range_m === null ? "→" : "–"} ${link.b}`;

/** @param {number} count @param {string} noun */
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** The order in which people count, so that 2 comes before 10. */
export const naturalOrder = new Intl.Collator("en", { numeric: true }).compare;
