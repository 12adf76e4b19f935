// A canvas that takes the style sheet's colours by name, and keeps labels off each other and off the nodes.
/** @import { MapView } from "./map.js" */

const FONT = "system-ui, sans-serif";
const LABEL_FONT = "600 12px";
/** The side of the squares in which taken room is counted. */
const CELL_PX = 4;

export class Pen {
  /** @type {Map<string, string>} */ #colours = new Map();
  #taken;

  /** @param {MapView} view */
  constructor(view) {
    const { canvas, size } = view;
    const [width, height] = size.map((px) => Math.round(px * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    this.view = view;
    this.size = size;
    this.#taken = Array.from({ length: Math.ceil(size[1] / CELL_PX) }, () => new Uint8Array(Math.ceil(size[0] / CELL_PX)));
    this.context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    this.context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    this.context.clearRect(0, 0, size[0], size[1]);
  }

  /** Sets the style, and starts a path. @param {string} tone */
  begin(tone, width = 1, /** @type {number[]} */ dashes = [], alpha = 1) {
    const colour = this.#colours.get(tone) ?? getComputedStyle(document.documentElement).getPropertyValue(`--${tone}`);
    this.#colours.set(tone, colour);
    Object.assign(this.context, { strokeStyle: colour, fillStyle: colour, lineWidth: width, globalAlpha: alpha, lineJoin: "round" });
    this.context.setLineDash(dashes);
    this.context.beginPath();
    return this.context;
  }

  /** @param {number[][][]} lines @param {Parameters<Pen["begin"]>} style */
  lines(lines, ...style) {
    const context = this.begin(...style);
    // One stroke of many crossing lines is far slower than a stroke of each.
    for (const line of lines) {
      context.beginPath();
      line.forEach(([x, y]) => context.lineTo(x, y));
      context.stroke();
    }
  }

  /** @param {number[]} spot @param {number} radius @param {Parameters<Pen["begin"]>} style */
  ring([x, y], radius, ...style) {
    this.begin(...style).arc(x, y, radius, 0, 2 * Math.PI);
    this.context.stroke();
  }

  /** A closed outline, filled to the given opacity. @param {number[][]} spots @param {number} fill @param {Parameters<Pen["begin"]>} style */
  shape(spots, fill, ...style) {
    const context = this.begin(...style);
    spots.forEach(([x, y]) => context.lineTo(x, y));
    context.closePath();
    context.stroke();
    context.globalAlpha = fill;
    context.fill();
  }

  /** @param {number[]} spot @param {string} tone */
  cross([x, y], tone) {
    this.lines([[[x - 9, y], [x + 9, y]], [[x, y - 9], [x, y + 9]]], tone, 2);
  }

  /**
   * Stretches a picture between three of its corners.
   * @param {ImageBitmap | HTMLCanvasElement} picture @param {number[][]} corners In metres: top left, top right, any, bottom left. @param {number} alpha
   */
  picture(picture, corners, alpha) {
    const [[x, y], right, , down] = corners.map((corner) => this.view.project(corner));
    const { context } = this;
    context.save();
    context.globalAlpha = alpha;
    context.imageSmoothingEnabled = picture instanceof ImageBitmap;
    context.transform((right[0] - x) / picture.width, (right[1] - y) / picture.width, (down[0] - x) / picture.height, (down[1] - y) / picture.height, x, y);
    context.drawImage(picture, 0, 0);
    context.restore();
  }

  /** @param {string} text @param {number[]} spot @param {string} tone */
  text(text, [x, y], tone, font = "11px") {
    this.context.font = `${font} ${FONT}`;
    this.begin("page", 3).strokeText(text, x, y);
    this.begin(tone).fillText(text, x, y);
  }

  /** The parts of the rows of squares that a box touches. @param {number[]} box Left, top, right and bottom. */
  #cells(box) {
    const [left, top, right, bottom] = box.map((px, side) => Math.max(Math.floor(px / CELL_PX) + Number(side > 1), 0));
    return this.#taken.slice(top, bottom).map((row) => row.subarray(left, right));
  }

  /** Keeps labels away from a mark. @param {number[]} spot */
  reserve([x, y], radius = 5) {
    this.#cells([x - radius, y - radius, x + radius, y + radius]).forEach((row) => row.fill(1));
  }

  /** Beside `spot`, if there is room. @param {string} text @param {number[]} spot @param {string} tone @param {boolean} [isNeeded] Whether to write it even with no room. */
  label(text, [x, y], tone, isNeeded = false) {
    if (x < 0 || y < 0 || x > this.size[0] || y > this.size[1]) return;
    this.context.font = `${LABEL_FONT} ${FONT}`;
    const width = this.context.measureText(text).width;
    const cells = (/** @type {number[]} */ [left, base]) => this.#cells([left, base - 9, left + width, base + 1]);
    const isFree = (/** @type {number[]} */ place) => place[0] > 0 && place[0] + width < this.size[0] && !cells(place).some((row) => row.includes(1));
    const [before, over] = [x - 12 - width, x - width / 2];
    const places = [[x + 12, y - 6], [before, y - 6], [x + 12, y + 15], [before, y + 15], [over, y - 13], [over, y + 22]];
    const place = places.find(isFree) ?? (isNeeded ? places[0] : undefined);
    if (!place) return;
    cells(place).forEach((row) => row.fill(1));
    this.text(text, place, tone, LABEL_FONT);
  }
}
