// The map's camera: pan, zoom, the direction of view, and picking and dragging.
/** @import { Site } from "./site.js" */
/** @import { Drag, Estimate, Tool } from "./types.js" */

import { find, findAll } from "./dom.js";
import { draw } from "./draw.js";
import { apart, rangeOf } from "./motion.js";

const PICK_PX = 16;
const MARGIN_PX = 80;
/** The toolbar and the notice lie over the top and the bottom of the map. */
const TOOLBAR_PX = 66;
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
  /** @type {Tool | undefined} */ #tool;
  /** @type {Drag | undefined} */ #drag;
  /** What was last drawn. @type {Estimate | undefined} */ #drawn;

  /** @param {(id: string | undefined) => void} pick */
  constructor(pick) {
    new ResizeObserver(() => this.render()).observe(this.canvas);
    find("#zoom-in").onclick = () => this.#zoom(1.4);
    find("#zoom-out").onclick = () => this.#zoom(1 / 1.4);
    find("#fit").onclick = () => this.refit();
    for (const button of findAll("[data-view]")) {
      button.onclick = () => {
        this.axes = String(button.dataset.view).split(",").map(Number);
        this.refit();
      };
    }
    this.canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.#zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.0015)), [event.offsetX, event.offsetY]);
    }, { passive: false });
    this.canvas.onfocus = this.canvas.onblur = () => this.render();
    this.#listenToPointers(pick);
    this.#listenToKeys(pick);
  }

  /** @param {(id: string | undefined) => void} pick */
  #listenToPointers(pick) {
    this.canvas.onpointerdown = (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      this.#pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
      this.#draggedPx = this.#pointers.size > 1 ? Infinity : 0;
      const spot = [event.offsetX, event.offsetY];
      this.#drag = this.#draggedPx ? undefined : this.#tool?.grab?.((point) => apart(this.project(point), spot) < PICK_PX, this.#nodeAt(spot));
    };
    this.canvas.onpointermove = (event) => {
      const [before, now] = [this.#pointers.get(event.pointerId), [event.offsetX, event.offsetY]];
      if (!before) return;
      const other = [...this.#pointers.values()].find((point) => point !== before);
      this.#pointers.set(event.pointerId, now);
      this.#draggedPx += apart(before, now);
      if (other) this.#zoom(apart(now, other) / Math.max(apart(before, other), 1), other);
      else if (this.#draggedPx > 4 && this.#drag) this.#drag(this.#unproject(now), false);
      else if (this.#draggedPx > 4) this.#pan(before[0] - now[0], now[1] - before[1]);
    };
    this.canvas.onpointercancel = (event) => this.#pointers.delete(event.pointerId);
    this.canvas.onpointerup = (event) => {
      const spot = [event.offsetX, event.offsetY];
      if (!this.#pointers.delete(event.pointerId)) return;
      if (this.#draggedPx <= 4) this.#click(spot, pick);
      else this.#drag?.(this.#unproject(spot), true);
    };
  }

  /** @param {number[]} spot @param {(id: string | undefined) => void} pick */
  #click(spot, pick) {
    if (this.#tool) this.#tool.click(this.#unproject(spot), this.#nodeAt(spot));
    else pick(this.#nodeAt(spot));
  }

  /** @param {number[]} spot @returns {string | undefined} */
  #nodeAt(spot) {
    const gap = (/** @type {number[] | null} */ position) => (position ? apart(this.project(position), spot) : Infinity);
    const near = (this.#drawn?.nodes ?? []).filter((node) => gap(node.position) < PICK_PX);
    return near.sort((a, b) => gap(a.position) - gap(b.position))[0]?.id;
  }

  /** @param {(id: string | undefined) => void} pick */
  #listenToKeys(pick) {
    const next = () => {
      const ids = this.#drawn?.nodes.map((node) => node.id) ?? [];
      pick(ids[(ids.findIndex((id) => id === this.#site?.node) + 1) % ids.length]);
    };
    /** @type {Record<string, (px: number) => void>} */
    const actions = {
      ArrowLeft: (px) => this.#pan(-px, 0), ArrowRight: (px) => this.#pan(px, 0),
      ArrowUp: (px) => this.#pan(0, px), ArrowDown: (px) => this.#pan(0, -px),
      Enter: () => this.#click(this.size.map((px) => px / 2), pick),
      "+": () => this.#zoom(1.4), "=": () => this.#zoom(1.4), "-": () => this.#zoom(1 / 1.4),
      0: () => this.refit(), n: next, N: next, Escape: () => pick(undefined),
    };
    this.canvas.onkeydown = (event) => {
      if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      actions[event.key](event.shiftKey ? 5 : 60);
    };
  }

  /** From metres to pixels. @param {number[]} position */
  project(position) {
    const [right, up] = this.axes.map((axis, k) => ((position[axis] ?? 0) - this.centre[k]) * this.scale);
    return [this.size[0] / 2 + right, this.size[1] / 2 - up];
  }

  /** From pixels to metres, along the two axes in view. @param {number[]} spot */
  #unproject([x, y]) {
    return [this.centre[0] + (x - this.size[0] / 2) / this.scale, this.centre[1] - (y - this.size[1] / 2) / this.scale];
  }

  /** Puts a position in the middle. @param {number[]} position */
  centreOn(position) {
    this.centre = this.axes.map((axis) => position[axis] ?? 0);
    this.#pan(0, 0);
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

  refit() {
    this.#follows = true;
    this.render(true);
  }

  /** It moves only for a clear gain, so that the map does not tremble with the estimates. @param {number[][]} points @param {boolean} isAsked */
  #fit(points, isAsked) {
    const bounds = this.axes.map((axis) => rangeOf(points, axis));
    const margin = Math.min(MARGIN_PX, this.size[0] / 10);
    const margins = [margin, Math.max(margin, TOOLBAR_PX)];
    const scale = Math.min(...bounds.map(([low, high], k) => Math.max(this.size[k] - 2 * margins[k], 10) / Math.max(high - low, 2)));
    const centre = bounds.map(([low, high]) => (low + high) / 2);
    if (isAsked || Math.abs(Math.log(scale / this.scale)) > 0.06 || apart(centre, this.centre) * scale > margin / 3) {
      [this.scale, this.centre] = [scale, centre];
    }
  }

  /** All that the view should hold. @param {Site} site @param {Estimate} estimate */
  #extent(site, { nodes }) {
    const tracks = !this.#tool?.adjust && site.tracks === site.stored ? site.stored : undefined;
    // Moving nodes are left out while their whole tracks are in, or the view would chase them.
    const shown = nodes.filter((node) => !tracks?.byId.has(node.id)).flatMap((node) => [node.position, node.rival_position]);
    const plan = this.axes[1] === 1 ? site.plan.corners : [];
    return [...shown, ...(tracks?.extent ?? []), ...plan, ...(this.#tool?.extent ?? [])].filter((point) => point != null);
  }

  /** @param {Site} site @param {Tool | undefined} tool */
  show(site, tool) {
    this.#follows ||= site !== this.#site;
    [this.#site, this.#tool] = [site, tool];
    this.render();
  }

  render(isFitAsked = false) {
    const [site, tool] = [this.#site, this.#tool];
    this.size = [this.canvas.clientWidth, this.canvas.clientHeight];
    if (!site || !this.size[0]) return;
    const isFlat = site.description.dimensions === 2 || tool !== undefined;
    if (isFlat) this.axes = [0, 1];
    for (const button of findAll("[data-view]")) {
      button.ariaPressed = String(button.dataset.view === this.axes.join());
      button.hidden = isFlat;
    }
    this.canvas.classList.toggle("aiming", tool !== undefined);
    this.#drawn = tool?.adjust?.(site.shown) ?? site.shown;
    const points = this.#extent(site, this.#drawn);
    if (this.#follows && points.length && !this.#pointers.size) this.#fit(points, isFitAsked);
    // For programs that point at the map, such as its tests.
    this.canvas.dataset.camera = [...this.centre, this.scale].join();
    draw(this, site, this.#drawn, tool);
  }
}
