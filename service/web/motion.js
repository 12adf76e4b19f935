// Rigid motions of the map, seen from above.

/**
 * Mirrors x if it says so, then turns anticlockwise, then shifts.
 * @typedef {{ mirrored: boolean, turnRad: number, shift: number[] }} Motion
 */

/** @param {number[]} a @param {number[]} b */
export const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

/** @param {number} m */
export const toCentimetres = (m) => Math.round(100 * m) / 100;

/** The lowest and the highest value on one axis. @param {number[][]} points @param {number} axis */
export const rangeOf = (points, axis) =>
  points.reduce(([low, high], point) => [Math.min(low, point[axis] ?? 0), Math.max(high, point[axis] ?? 0)], [Infinity, -Infinity]);

/** Any height stays. @param {Motion} motion @param {number[]} point */
export function moved({ mirrored, turnRad, shift }, [right, y, ...height]) {
  const [x, cos, sin] = [mirrored ? -right : right, Math.cos(turnRad), Math.sin(turnRad)];
  return [cos * x - sin * y + shift[0], sin * x + cos * y + shift[1], ...height];
}

/** @param {Motion} motion @returns {Motion} */
export function inverse({ mirrored, turnRad, shift }) {
  const back = { mirrored, turnRad: mirrored ? turnRad : -turnRad, shift: [0, 0] };
  return { ...back, shift: moved(back, [-shift[0], -shift[1]]) };
}

/** `first`, and then `second`. @param {Motion} first @param {Motion} second @returns {Motion} */
export function chained(first, second) {
  const turnRad = second.turnRad + (second.mirrored ? -first.turnRad : first.turnRad);
  return { mirrored: first.mirrored !== second.mirrored, turnRad, shift: moved(second, first.shift) };
}

/**
 * The motion that brings `from` nearest to `to` (Procrustes). It also gives the root mean square of
 * what is left, and how much larger `to` is.
 * @param {number[][]} from @param {number[][]} to @param {boolean} mirrored
 */
export function bestMotion(from, to, mirrored) {
  const [fromCentre, toCentre] = [from, to].map((points) => [0, 1].map((k) => points.reduce((sum, point) => sum + point[k], 0) / points.length));
  let [dot, cross, spread] = [0, 0, 0];
  from.forEach((point, index) => {
    const [ax, ay] = [(mirrored ? -1 : 1) * (point[0] - fromCentre[0]), point[1] - fromCentre[1]];
    const [bx, by] = [to[index][0] - toCentre[0], to[index][1] - toCentre[1]];
    [dot, cross, spread] = [dot + ax * bx + ay * by, cross + ax * by - ay * bx, spread + ax * ax + ay * ay];
  });
  const turn = { mirrored, turnRad: Math.atan2(cross, dot), shift: [0, 0] };
  const motion = { ...turn, shift: moved(turn, fromCentre).map((m, k) => toCentre[k] - m) };
  const gapsM = from.map((point, index) => apart(moved(motion, point), to[index]));
  return { motion, gapsM, misfitM: Math.hypot(...gapsM) / Math.sqrt(gapsM.length), ratio: Math.hypot(dot, cross) / spread };
}
