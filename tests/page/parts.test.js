// The page's modules that need no browser.

import assert from "node:assert/strict";
import { test } from "node:test";
import { apart, bestMotion, chained, inverse, moved } from "../../service/web/motion.js";
import { cellsOf, placeCells } from "../../service/web/paste.js";
import { lengths } from "../../service/web/tables.js";
import { axesDiffer } from "../../service/web/tracks.js";

test("a motion is found again from the points that it moved, and undone", () => {
  const points = [[0, 0], [7, 1], [2, 5], [-3, 4]];
  const other = { mirrored: true, turnRad: 0.4, shift: [1, 2] };
  for (const mirrored of [false, true]) {
    for (const turnRad of [0, 1, -2.5, Math.PI]) {
      const motion = { mirrored, turnRad, shift: [30, -8] };
      const images = points.map((point) => moved(motion, point));
      assert.ok(bestMotion(points, images, mirrored).misfitM < 1e-9 && bestMotion(points, images, !mirrored).misfitM > 1);
      assert.ok(apart(moved(inverse(motion), images[2]), points[2]) < 1e-9);
      assert.ok(apart(moved(chained(motion, other), points[2]), moved(other, images[2])) < 1e-9);
      assert.ok(Math.abs(bestMotion(points, images.map(([x, y]) => [2 * x, 2 * y]), mirrored).ratio - 2) < 1e-9);
    }
  }
});

test("pasted cells go where their names, their header or the focus say", () => {
  const placed = (text, ids = ["A", "B"], start = [0, 2]) => placeCells(cellsOf(text), ids, start).changes.map(({ id, column, text }) => `${id}${column}=${text}`).join(" ");
  assert.equal(placed("2,4\r\n3,1\r\n"), "A2=2,4 B2=3,1");
  assert.equal(placed("B\t3\nA\t2\n"), "B2=3 A2=2");
  assert.equal(placed("B,1,2,3"), "B0=1 B1=2 B2=3");
  assert.equal(placed("B; 1,5; 2; 3"), "B0=1,5 B1=2 B2=3");
  assert.equal(placed("note\tZ [m]\tid\nwall\t2\tB"), "B2=2");
  assert.equal(placed("y\tx\n1\t2"), "A1=1 A0=2");
  assert.equal(placed("2\t4.1\n1\t4.2", ["1", "2"]), "22=4.1 12=4.2");
  assert.equal(placed("1.5\t2\n3.5\t4", ["1", "2"], [0, 0]), "10=1.5 11=2 20=3.5 21=4");
  assert.throws(() => placed("1\n2\n3"), /3 rows do not fit/);
});

test("a link's length lacks the antenna delay, however much of it is stated", () => {
  const estimate = { antenna_delay: { antenna_delay_ns: 500 }, nodes: [{ id: "A", antenna_delay: { antenna_delay_ns: 520 } }, { id: "B" }] };
  for (const [description, unstatedNs] of [[{}, 510], [{ antenna_delay_ns: 490 }, 20], [{ nodes: { B: { antenna_delay_ns: 400 } } }, 260]]) {
    assert.equal(lengths({ description }, estimate)({ a: "A", b: "B", range_m: 7 + 0.2997 * unstatedNs }).toFixed(2), "7.00");
  }
});

test("axes differ when the boards move together, and not when one moves or all are in doubt", () => {
  const points = [[0, 0], [7, 1], [2, 5], [-3, 4]];
  const map = (positions, variance = 0.01) => ({ nodes: positions.map((position, id) => ({ id, position, covariance: [[variance, 0], [0, variance]] })) });
  for (const motion of [{ turnRad: 1 }, { mirrored: true }, { shift: [0, 1] }]) {
    const images = points.map((point) => moved({ mirrored: false, turnRad: 0, shift: [0, 0], ...motion }, point));
    assert.ok(axesDiffer(map(points), map(images)) && !axesDiffer(map(points, 100), map(images)));
  }
  for (const other of [map(points.with(1, [9, 9])), map([null, null]), undefined]) assert.ok(!axesDiffer(other, map(points)));
});
