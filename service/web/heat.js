// Paints a planned layout, and its predicted error across the floor.
/** @import { Pen } from "./pen.js" */
/** @import { Forecast } from "./types.js" */

import { element, find } from "./dom.js";

/** The upper end of each band in metres, and its colour. They darken as they worsen, for any colour vision. @type {[number, string][]} */
const BANDS = [[0.1, "#fdf3a7"], [0.125, "#fcdc7a"], [0.15, "#fbbd5a"], [0.2, "#f59649"], [0.3, "#e5684d"], [0.5, "#bd4069"], [1, "#7f2a7f"], [Infinity, "#3f1a66"]];
const NO_FIX = "#7c8591";

export function showHeatLegend() {
  const item = (/** @type {string} */ text, /** @type {string} */ colour) => {
    const swatch = element("i", {});
    swatch.style.background = colour;
    return element("li", {}, swatch, text);
  };
  const bands = BANDS.map(([mostM, colour]) => item(mostM === Infinity ? "more" : `${100 * mostM} cm`, colour));
  find("#heat-legend").replaceChildren(element("li", {}, "A tag's error, up to"), ...bands, item("no position", NO_FIX));
}

/** One pixel for each cell. @param {Forecast["grid"]} grid */
export function heatPicture({ sigma_m: rows }) {
  const canvas = element("canvas", { width: rows[0].length, height: rows.length });
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  rows.forEach((cells, row) => cells.forEach((sigmaM, column) => {
    context.fillStyle = BANDS.find(([mostM]) => sigmaM !== null && sigmaM <= mostM)?.[1] ?? NO_FIX;
    context.fillRect(column, rows.length - 1 - row, 1, 1);
  }));
  return canvas;
}

/**
 * @param {Pen} pen @param {number[][]} area The floor's corners, from the top left. @param {{ id: string, position: number[] }[]} boards
 * @param {HTMLCanvasElement | undefined} heat @param {number[] | undefined} suggestion
 */
export function drawLayout(pen, area, boards, heat, suggestion) {
  if (heat) pen.picture(heat, area, 0.6);
  pen.shape(area.map((corner) => pen.view.project(corner)), 0, "muted");
  const spots = boards.map(({ position }) => pen.view.project(position));
  spots.forEach((spot) => pen.reserve(spot));
  spots.forEach(([x, y], index) => {
    pen.shape([[x, y - 9], [x + 9, y + 7], [x - 9, y + 7]], 1, "panel", 3);
    pen.shape([[x, y - 8], [x + 8, y + 6], [x - 8, y + 6]], 1, "ink");
    pen.label(boards[index].id, [x, y], "ink");
  });
  if (!suggestion) return;
  const spot = pen.view.project(suggestion);
  pen.ring(spot, 13, "panel", 6);
  pen.ring(spot, 13, "accent", 3);
  pen.cross(spot, "accent");
  pen.label("Best place for one more", [spot[0] + 6, spot[1] - 8], "accent", true);
}
