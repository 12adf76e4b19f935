// A network's floor plan: the picture, and where it lies on the map.
/** @import { Motion } from "./motion.js" */
/** @import { Placement } from "./types.js" */

import { ifAny, json, request, route } from "./api.js";
import { chained, moved } from "./motion.js";

export class FloorPlan {
  /** @type {ImageBitmap | undefined} */ picture;
  /** @type {Placement | undefined} */ placement;
  #path;

  /** @param {string} network @param {() => void} changed */
  constructor(network, changed) {
    this.#path = route(network, "/floor-plan");
    this.changed = changed;
  }

  async load() {
    const placement = await ifAny(json(this.#path));
    const file = placement && (await (await request(`${this.#path}/image`)).blob());
    // The service checks only a picture's header, and a damaged one must not keep the map away.
    this.picture = file && (await createImageBitmap(file).catch(() => undefined));
    this.placement = placement;
    this.changed();
  }

  /** Stores a picture, and lays it at the origin until it has a scale. @param {File} file @param {number} widthM */
  async upload(file, widthM) {
    const { width } = await createImageBitmap(file).catch(() => Promise.reject(new Error(`${file.name} is not a PNG or JPEG picture, or is damaged.`)));
    await request(`${this.#path}/image`, "PUT", file);
    // A new drawing of the same size is most likely the same floor.
    if (width !== this.picture?.width) await this.place({ metres_per_pixel: widthM / width, origin_m: [0, 0], turn_deg: 0, mirrored: false, scaled: false });
    await this.load();
  }

  async remove() {
    await request(this.#path, "DELETE");
    await this.load();
  }

  /** @param {Partial<Placement>} change */
  async place(change) {
    this.placement = await json(this.#path, "PUT", { ...this.placement, ...change });
    this.changed();
  }

  /** From metres right of and above the picture's bottom left corner, to the map. @returns {Motion} */
  get motion() {
    const { mirrored = false, turn_deg: turnDeg = 0, origin_m: shift = [0, 0] } = this.placement ?? {};
    return { mirrored, turnRad: (turnDeg * Math.PI) / 180, shift };
  }

  /** @param {Motion} motion */
  async move(motion) {
    const { mirrored, turnRad, shift } = chained(this.motion, motion);
    if (this.placement) await this.place({ mirrored, turn_deg: ((turnRad * 180) / Math.PI) % 360, origin_m: shift });
  }

  /** On the map: top left, top right, bottom right and bottom left. */
  get corners() {
    if (!this.picture || !this.placement) return [];
    const [width, height] = [this.picture.width, this.picture.height].map((px) => px * (this.placement?.metres_per_pixel ?? 0));
    return [[0, height], [width, height], [width, 0], [0, 0]].map((corner) => moved(this.motion, corner));
  }
}
