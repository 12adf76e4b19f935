// Steps that several tests take with a floor plan.

import { file } from "./harness.js";

const PIXELS_A_METRE = 12;

/** A drawing of a building of this size, with a few rooms. */
export async function drawing(page, [widthM, depthM], type = "image/png") {
  const url = await page.evaluate(([width, height, type]) => {
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    const context = Object.assign(canvas.getContext("2d"), { fillStyle: "white", strokeStyle: "#334", lineWidth: width / 70 });
    context.fillRect(0, 0, width, height);
    context.strokeRect(0, 0, width, height);
    context.lineWidth /= 3;
    for (const [x, y, w, h] of [[0, 0, 0.22, 0.2], [0.22, 0, 0.16, 0.2], [0.8, 0.72, 0.2, 0.28], [0.4, 0.47, 0.2, 0.06]]) context.strokeRect(x * width, y * height, w * width, h * height);
    return canvas.toDataURL(type);
  }, [4 * PIXELS_A_METRE * widthM, 4 * PIXELS_A_METRE * depthM, type]);
  return file(`floor.${type.slice("image/".length)}`, Buffer.from(url.split(",")[1], "base64"), type);
}

/** Uploads a drawing, and sets its scale from its diagonal. Its bottom left corner is then the origin. */
export async function addPlan(page, service, network, sizeM, type) {
  await page.tab("Floor plan");
  await page.locator('[name="picture"]').setInputFiles(await drawing(page, sizeM, type));
  await page.sees("#notice", "Click one end");
  const guess = (await service.send("GET", `${network}/floor-plan`)).metres_per_pixel * 4 * PIXELS_A_METRE;
  await page.clickAt([0, 0]);
  await page.clickAt(sizeM.map((m) => m * guess));
  await page.getByLabel("Metres apart").fill(Math.hypot(...sizeM).toFixed(2));
  await page.button("Set scale");
  await page.sees("#scale-form output", "The scale is set");
}

/** Puts a board in its place by choosing it and clicking there. */
export async function place(page, id, point) {
  await page.getByLabel("Find a node").fill(id);
  await page.sees("#notice", `Click where ${id} is`);
  await page.getByLabel("Find a node").fill("");
  await page.button("Fit");
  await page.clickAt(point);
  await page.getByLabel(`Place of ${id}, x`).waitFor();
}

/** The root mean square distance in x and y from the truth, with no alignment. */
export function errorM({ nodes }, truth) {
  const gaps = nodes.filter((node) => !node.mobile).map(({ id, position }) => Math.hypot(position[0] - truth[id][0], position[1] - truth[id][1]));
  return Math.hypot(...gaps) / Math.sqrt(gaps.length);
}
