// Small charts of one figure over the recent estimates.
/** @import { Site } from "./site.js" */
/** @import { Estimate } from "./types.js" */

import { element } from "./dom.js";
import { timeOf } from "./site.js";
import { duration, fixed } from "./words.js";

const [WIDTH, HEIGHT, EDGE] = [380, 78, 15];

/** @param {string} tag @param {Record<string, string | number>} attributes @param {(Node | string)[]} children */
function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, String(value)));
  made.append(...children);
  return made;
}

/**
 * @param {Site} site @param {string} title @param {number} digits
 * @param {(estimate: Estimate) => number | null | undefined} read
 */
export function chart(site, title, digits, read) {
  const points = site.samples.map((sample) => [timeOf(sample), read(sample) ?? NaN]);
  const known = points.filter(([, value]) => !Number.isNaN(value));
  const caption = element("figcaption", {}, element("span", { className: "muted" }, title), fixed(site.shown && read(site.shown), digits));
  if (known.length < 2) return element("figure", {}, caption);
  const [[firstMs, lastMs], [low, high]] = [0, 1].map((k) => [Math.min, Math.max].map((pick) => pick(...known.map((point) => point[k]))));
  const spread = Math.max(high - low, 10 ** -digits);
  const steps = points.map(([ms, value], index) => {
    if (Number.isNaN(value)) return "";
    const x = 4 + ((WIDTH - 8) * (ms - firstMs)) / (lastMs - firstMs || 1);
    const y = HEIGHT / 2 - ((HEIGHT - 2 * EDGE) * (value - (low + high) / 2)) / spread;
    return `${Number.isFinite(points[index - 1]?.[1]) ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}h0`;
  });
  const span = `last ${duration((lastMs - firstMs) / 1000)}`;
  const label = `${title}, ${span}: from ${fixed(low, digits)} to ${fixed(high, digits)}`;
  return element("figure", {}, caption, svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
    svg("path", { d: steps.join("") }),
    svg("text", { x: 4, y: 11 }, fixed(high, digits)),
    svg("text", { x: 4, y: HEIGHT - 3 }, fixed(low, digits)),
    svg("text", { x: WIDTH - 4, y: HEIGHT - 3, "text-anchor": "end" }, span)));
}
