// Public recordings, which are not in this repository, from files to a map by the page alone.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { resolve } from "node:path";
import { test } from "node:test";
import { ROOT, start, visit } from "./harness.js";
import { addPlan, errorM, place } from "./plans.js";

const shared = (path) => resolve(ROOT, "../shared", path);
const skip = !existsSync(shared("recordings"));

test("a plant of 28 boards gets its heights and its plan", { skip }, async (t) => {
  const service = await start(t, "serve");
  const page = await visit(t, service);
  const survey = Object.entries(JSON.parse(readFileSync(shared("recordings/trento-plant/truth.json"))).positions);
  const truth = Object.fromEntries(survey.map(([id, [x, y, z]]) => [id, [x - 94, y - 99, z]]));
  await page.upload(shared("recordings/trento-plant/rounds.jsonl"), "plant");
  await page.sees("#verdict", "28 nodes");
  await page.shot("plant-untold");
  await page.button("Enter the heights");
  await page.paste("Height of 1", survey.map(([id, [, , z]]) => [id, z]));
  await page.sees("#node-form output", "Filled 28 rows by name");
  await page.button("Save table");
  await page.sees("#node-form output", "Saved");
  await page.shot("plant-heights");
  await addPlan(page, service, "plant", [38, 78]);
  for (const id of ["4", "14", "6", "10"]) await place(page, id, truth[id]);
  await page.sees("#misfit", "The misfit is 0.");
  await page.shot("plant-pins");
  await page.button("Anchor the map");
  await page.sees("#pin-form output", "anchored");
  await page.tab("Status");
  await page.picture();
  const tape = page.locator("#steps label");
  if (await tape.count()) {
    const [a, b] = (await tape.textContent()).match(/\d+/g).map((id) => truth[id]);
    await tape.fill(Math.hypot(...a.map((m, axis) => m - b[axis])).toFixed(2));
    await page.button("Save this distance");
  }
  await page.sees("#verdict", "All 28 nodes are located");
  await page.shot("plant");
  const error = errorM(await service.send("GET", "plant/estimates/latest"), truth);
  t.diagnostic(`${error.toFixed(2)} m from the survey`);
  assert.ok(error < 0.5);
});

test("a ground robot's run plays as a body", { skip }, async (t) => {
  const page = await visit(t, await start(t, "serve"));
  await page.upload(["rounds.jsonl", "body.toml"].map((name) => shared(`tracks/husky-cart/${name}`)), "husky");
  await page.sees("#verdict", "All 8 nodes are located");
  await page.tab("Tracks");
  await page.getByRole("img", { name: /^Heading/ }).waitFor();
  await page.shot("husky");
  await page.locator("#speed").selectOption("16");
  await page.button("Play");
  await page.waitForFunction(() => document.querySelector("#scrubber").valueAsNumber > 100);
  await page.locator('[name="kind"]').selectOption("live");
  await page.sees("#track-about", "as a robot would");
  await page.shot("husky-live");
});
