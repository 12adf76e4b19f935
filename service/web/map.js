// The map's camera: pan, zoom, the direction of view, and picking.
/** @import { Site } from "./site.js" */

import { find, findAll } from "./dom.js";
import { draw } from "./draw.js";

const PICK_PX = 16;
const MARGIN_PX = 64;
/** Pixels a metre. */
const SCALES = [0.001, 5000];

export class MapView {
  canvas = /** @type {HTMLCanvasElement} */ (find("#map"));
  /** The world's axes that run right and up. */
  axes = [0, 1];
  centre = [0, 0];
  scale = 40;
  size = [0, 0];
  /** The view keeps all nodes in sight until the user moves it. */
  #follows = true;
  /** @type {Map<number, number[]>} */ #pointers = new Map();
  #draggedPx = 0;
  /** @type {Site | undefined} */ #site;

  /** @param {(id: string | undefined) => void} pick */
  constructor(pick) {
    new ResizeObserver(() => this.render()).observe(this.canvas);
    find("#zoom-in").onclick = () => this.#zoom(1.4);
    find("#zoom-out").onclick = () => this.#zoom(1 / 1.4);
    find("#fit").onclick = () => this.#refit();
    for (const button of findAll("[data-view]")) {
      button.onclick = () => {
        this.axes = String(button.dataset.view).split(",").map(Number);
        this.#refit();
      };
    }
    this.canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.#zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.0015)), [event.offsetX, event.offsetY]);
    }, { passive: false });
    this.#listenToPointers(pick);
    this.#listenToKeys(pick);
  }

  /** @param {(id: string | undefined) => void} pick */
  #listenToPointers(pick) {
    this.canvas.onpointerdown = (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      this.#pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
      this.#draggedPx = this.#pointers.size > 1 ? Infinity : 0;
    };
    this.canvas.onpointermove = (event) => {
      const [before, now] = [this.#pointers.get(event.pointerId), [event.offsetX, event.offsetY]];
      if (!before) return;
      const other = [...this.#pointers.values()].find((point) => point !== before);
      this.#pointers.set(event.pointerId, now);
      this.#draggedPx += apart(before, now);
      if (other) this.#zoom(apart(now, other) / Math.max(apart(before, other), 1), other);
      else if (this.#draggedPx > 4) this.#pan(before[0] - now[0], now[1] - before[1]);
    };
    this.canvas.onpointercancel = (event) => this.#pointers.delete(event.pointerId);
    this.canvas.onpointerup = (event) => {
      if (!this.#pointers.delete(event.pointerId) || this.#draggedPx > 4) return;
      const gap = (/** @type {number[] | null} */ position) => (position ? apart(this.project(position), [event.offsetX, event.offsetY]) : Infinity);
      const near = (this.#site?.shown?.nodes ?? []).filter((node) => gap(node.position) < PICK_PX);
      pick(near.sort((a, b) => gap(a.position) - gap(b.position))[0]?.id);
    };
  }

  /** @param {(id: string | undefined) => void} pick */
  #listenToKeys(pick) {
    const next = () => {
      const ids = this.#site?.shown?.nodes.map((node) => node.id) ?? [];
      pick(ids[(ids.findIndex((id) => id === this.#site?.node) + 1) % ids.length]);
    };
    /** @type {Record<string, () => void>} */
    const actions = {
      ArrowLeft: () => this.#pan(-60, 0), ArrowRight: () => this.#pan(60, 0),
      ArrowUp: () => this.#pan(0, 60), ArrowDown: () => this.#pan(0, -60),
      "+": () => this.#zoom(1.4), "=": () => this.#zoom(1.4), "-": () => this.#zoom(1 / 1.4),
      0: () => this.#refit(), n: next, N: next, Escape: () => pick(undefined),
    };
    this.canvas.onkeydown = (event) => {
      if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      actions[event.key]();
    };
  }

  /** From metres to pixels. @param {number[]} position */
  project(position) {
    const [right, up] = this.axes.map((axis, k) => ((position[axis] ?? 0) - this.centre[k]) * this.scale);
    return [this.size[0] / 2 + right, this.size[1] / 2 - up];
  }

  /** @param {number} rightPx @param {number} upPx */
  #pan(rightPx, upPx) {
    this.centre = [this.centre[0] + rightPx / this.scale, this.centre[1] + upPx / this.scale];
    this.#follows = false;
    this.render();
  }

  /** @param {number} factor @param {number[]} [about] The pixel that stays put. */
  #zoom(factor, about = [this.size[0] / 2, this.size[1] / 2]) {
    const before = this.scale;
    this.scale = Math.min(Math.max(before * factor, SCALES[0]), SCALES[1]);
    const share = this.scale / before - 1;
    this.#pan(share * (about[0] - this.size[0] / 2), share * (this.size[1] / 2 - about[1]));
  }

  #refit() {
    this.#follows = true;
    this.scale = SCALES[0];
    this.render();
  }

  /** It moves only for a clear gain, so that the map does not tremble with the estimates. @param {number[][]} points */
  #fit(points) {
    const bounds = this.axes.map((axis) => [Math.min, Math.max].map((pick) => pick(...points.map((point) => point[axis] ?? 0))));
    const margin = Math.min(MARGIN_PX, this.size[0] / 10);
    const scale = Math.min(...bounds.map(([low, high], k) => Math.max(this.size[k] - 2 * margin, 10) / Math.max(high - low, 2)));
    const centre = bounds.map(([low, high]) => (low + high) / 2);
    if (Math.abs(Math.log(scale / this.scale)) > 0.06 || apart(centre, this.centre) * scale > margin / 3) {
      [this.scale, this.centre] = [scale, centre];
    }
  }

  /** @param {Site} [site] */
  render(site = this.#site) {
    this.#follows ||= site !== this.#site;
    this.#site = site;
    this.size = [this.canvas.clientWidth, this.canvas.clientHeight];
    if (!site?.shown || !this.size[0]) return;
    if (site.description.dimensions === 2) this.axes = [0, 1];
    for (const button of findAll("[data-view]")) {
      button.ariaPressed = String(button.dataset.view === this.axes.join());
      button.hidden = site.description.dimensions === 2;
    }
    const points = site.shown.nodes.flatMap((node) => [node.position, node.rival_position]).filter((point) => point != null);
    if (this.#follows && points.length) this.#fit(points);
    draw(this, site, site.shown);
  }
}

/** @param {number[]} a @param {number[]} b */
const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
