// Small charts of one figure over time.

import { element } from "./dom.js";
import { duration, fixed } from "./words.js";

const [WIDTH, HEIGHT, EDGE] = [380, 78, 15];

/** @param {string} tag @param {Record<string, string | number>} attributes @param {(Node | string)[]} children */
function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, String(value)));
  made.append(...children);
  return made;
}

/** At most three points for each column of pixels: its lowest, its highest and any gap. @param {number[][]} points */
function thinned(points) {
  const step = Math.ceil(points.length / WIDTH);
  if (step < 4) return points;
  const kept = [];
  for (let start = 0; start < points.length; start += step) {
    const column = points.slice(start, start + step);
    const known = column.filter(([, value]) => !Number.isNaN(value)).sort((a, b) => a[1] - b[1]);
    const gap = column.filter(([, value]) => Number.isNaN(value)).slice(0, 1);
    kept.push(...[...known.slice(0, 1), ...known.slice(-1), ...gap].sort((a, b) => a[0] - b[0]));
  }
  return kept;
}

/**
 * @param {string} title @param {number} digits @param {number[][]} series Milliseconds, and a value or NaN.
 * @param {number | null | undefined} now @param {number} [cursorMs]
 * @param {number} [longestStep] The line breaks at a longer one, as where a heading wraps round.
 */
export function chart(title, digits, series, now, cursorMs, longestStep = Infinity) {
  const points = thinned(series);
  const known = points.filter(([, value]) => !Number.isNaN(value));
  const caption = element("figcaption", {}, element("span", { className: "muted" }, title), fixed(now, digits));
  if (known.length < 2) return element("figure", {}, caption);
  const [[firstMs, lastMs], [low, high]] = [0, 1].map((k) => [Math.min, Math.max].map((pick) => pick(...known.map((point) => point[k]))));
  const spread = Math.max(high - low, 10 ** -digits);
  const xOf = (/** @type {number} */ ms) => 4 + ((WIDTH - 8) * (ms - firstMs)) / (lastMs - firstMs || 1);
  const steps = points.map(([ms, value], index) => {
    if (Number.isNaN(value)) return "";
    const y = HEIGHT / 2 - ((HEIGHT - 2 * EDGE) * (value - (low + high) / 2)) / spread;
    return `${Math.abs(value - points[index - 1]?.[1]) <= longestStep ? "L" : "M"}${xOf(ms).toFixed(1)} ${y.toFixed(1)}h0`;
  });
  const span = `over ${duration((lastMs - firstMs) / 1000)}`;
  const label = `${title}, ${span}: from ${fixed(low, digits)} to ${fixed(high, digits)}`;
  return element("figure", {}, caption, svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
    svg("path", { d: steps.join("") }),
    cursorMs === undefined ? "" : svg("line", { x1: xOf(cursorMs), x2: xOf(cursorMs), y1: 0, y2: HEIGHT }),
    svg("text", { x: 4, y: 11 }, fixed(high, digits)),
    svg("text", { x: 4, y: HEIGHT - 3 }, fixed(low, digits)),
    svg("text", { x: WIDTH - 4, y: HEIGHT - 3, "text-anchor": "end" }, span)));
}
