// From files, or from nothing, to a map in the user's own axes.

import assert from "node:assert/strict";
import { test } from "node:test";
import { file, scene, simulate, start, visit } from "./harness.js";
import { addPlan, errorM, place } from "./plans.js";

const latest = (service, name) => service.send("GET", `${name}/estimates/latest`);

test("heights are pasted, boards are dragged onto a plan, and the axes turn", async (t) => {
  const service = await start(t, "serve");
  const page = await visit(t, service);
  const { rounds, truth: { positions } } = scene("--nodes 8 --realistic --rounds 40 --seed 2");
  await page.upload(file("lab.jsonl", rounds));
  await page.sees("#verdict", "nodes are located");
  await page.tab("Survey");
  await page.paste("x of A", [["Node", "Height (m)"], ...Object.entries(positions).map(([id, [, , z]]) => [id, z.toFixed(2)]).reverse(), ["Z9", 1]]);
  await page.sees("#node-form output", "Filled 8 rows by name. The table has no Z9");
  await page.button("Save table");
  await page.sees("#node-form output", "Saved");
  assert.equal((await service.send("GET", "lab")).nodes.C.height, Number(positions.C[2].toFixed(2)));

  const before = await latest(service, "lab");
  await page.tab("Status");
  await page.shot("steps");
  await page.button("Place boards on a floor plan");
  await page.button("Mirror");
  await page.sees("#axes-form output", "mirrored");
  const mirrored = await latest(service, "lab");
  assert.ok(errorM(mirrored, Object.fromEntries(before.nodes.map(({ id, position: [x, y] }) => [id, [-x, y]]))) < 0.05);

  await addPlan(page, service, "lab", [21, 21], "image/jpeg");
  await page.drag(mirrored.nodes[0].position, positions.A);
  await page.sees("#misfit", "Place 2 more");
  await place(page, "B", positions.B);
  await place(page, "C", positions.C);
  await place(page, "D", [positions.D[0] + 4, positions.D[1] + 4]);
  await page.sees("#misfit.bad", /The misfit is [12]\.\d+ m/);
  await page.drag([positions.D[0] + 4, positions.D[1] + 4], positions.D);
  await page.sees("#misfit.good", "agree");
  await page.shot("pins");
  await page.button("Anchor the map");
  await page.sees("#pin-form output", "anchored at 4 boards");
  const anchored = await latest(service, "lab");
  assert.equal(anchored.frame, "anchored");
  assert.ok(errorM(anchored, positions) < 0.3, String(errorM(anchored, positions)));

  await page.button("Turn left");
  await page.sees("#axes-form output", "turned left");
  assert.ok(errorM(await latest(service, "lab"), Object.fromEntries(anchored.nodes.map(({ id, position: [x, y] }) => [id, [-y, x]]))) < 0.02);
  assert.equal((await service.send("GET", "lab/floor-plan")).turn_deg, 90);
  await page.reload();
  await page.tab("Floor plan");
  await page.sees("#scale-form", /covers 2[01]\.\d by 2[01]\.\d m/);
  await page.shot("turned");
});

test("a second upload asks first, and networks are renamed and deleted", async (t) => {
  const service = await start(t, "serve");
  const page = await visit(t, service);
  const count = async (name) => (await service.send("GET", name)).round_count;
  await page.upload([file("rounds.jsonl", simulate("--rounds 10")), file("site.toml", "[nodes.A]\nheight = 2")]);
  await page.sees("#connection", "Recording");
  await page.tab("Files");
  await page.sees("#upload output", "Stored 10 rounds");
  const description = await page.download("Description, JSON");

  await page.upload(file("rounds.jsonl", simulate("--rounds 7 --seed 2")));
  await page.sees("#question", "“rounds” exists, and holds 10 rounds");
  await page.shot("question");
  await page.button("Cancel");
  await page.sees("#upload output", "Nothing was uploaded");
  await page.button("Upload");
  await page.button("Create rounds-2");
  await page.sees("#upload output", "Stored 7 rounds");
  assert.deepEqual([await count("rounds"), await count("rounds-2")], [10, 7]);

  await page.upload(file("rounds-network.json", description));
  await page.button("Change rounds-2");
  await page.sees("#upload output", "is its description");
  assert.equal((await service.send("GET", "rounds-2")).nodes.A.height, 2);

  await page.getByLabel("New name").fill("rounds");
  await page.button("Rename");
  await page.sees("#manage output", "already");
  await page.getByLabel("New name").fill("hall");
  await page.button("Rename");
  await page.sees("#manage output", "now called hall");
  assert.equal(await count("hall"), 7);
  await page.button("Delete");
  await page.button("Delete hall");
  await page.sees("#manage output", "hall is deleted");
  assert.deepEqual(await page.locator("#network option").allTextContents(), ["rounds"]);
});

test("a survey by walking shows its progress, and a step's control does the step", async (t) => {
  const service = await start(t, "serve");
  const page = await visit(t, service);
  const lines = simulate("--layout hall --nodes 6 --tags 1 --motion waypoints --scheme ranges --dimensions 2 --realistic --rounds 900").trim().split("\n");
  await page.upload([file("walk.jsonl", lines.slice(0, 70).join("\n")), file("site.toml", "dimensions = 2\n[nodes.T1]\nmobile = true")]);
  await page.sees("#walk", /[0-5] of 6 boards placed/);
  await page.sees("#steps", /carry the tag/i);
  await page.shot("walk-begun");
  await page.tab("Files");
  await page.upload(file("walk.jsonl", lines.join("\n")));
  await page.button("Add to walk");
  await page.sees("#upload output", "It had 70 already");
  await page.tab("Status");
  await page.sees("#walk", "6 of 6 boards placed");
  await page.shot("walk-done");

  await page.tab("Files");
  await page.upload([file("tag.log", simulate("--format pans --layout hall --anchors 4 --dimensions 2 --rounds 300")), file("flat.toml", "dimensions = 2")]);
  await page.sees("#upload output", "a capture in the pans format");
  await page.tab("Status");
  await page.button("Mark as moving");
  await page.getByRole("button", { name: "Mark as moving" }).waitFor({ state: "detached" });
  assert.equal((await service.send("GET", "tag")).nodes.tag.mobile, true);
});

test("the links table gives what a tape reads, whatever the antenna delay", async (t) => {
  const service = await start(t, "serve");
  const { rounds, description, truth: { positions: { A, B } } } = scene("--anchors 6 --fault raw-delay --rounds 30");
  const page = await visit(t, service);
  await page.upload([file("lab.jsonl", rounds), file("site.toml", description)]);
  await page.sees("#verdict", "located");
  await page.tab("Links");
  const shownM = Number(await page.locator("#links tr", { hasText: "A – B" }).locator("td").nth(2).textContent());
  assert.ok(Math.abs(shownM - Math.hypot(...A.map((m, k) => m - B[k]))) < 0.2, String(shownM));
});

test("a layout is planned with no boards, by mouse and by keyboard", async (t) => {
  const service = await start(t, "serve");
  const page = await visit(t, service);
  await page.button("Plan a site");
  await page.sees("#forecast", "Try a layout");
  await addPlan(page, service, "my-site", [30, 18]);
  await page.tab("Planner");
  for (const x of [1, 10, 19]) await page.clickAt([x, 1]);
  await page.sees("#forecast-notes", /cannot survey themselves/);
  await page.shot("planner-line");
  await page.drag([10, 1], [3, 17]);
  await page.sees("#forecast-notes", /can survey themselves/);
  await page.button("Add the suggested board");
  await page.sees("#forecast.good", /4 boards: about 1\d cm/);
  await page.shot("planner");
  await page.locator("#map").focus();
  await page.keyboard.press("Enter");
  await page.sees("#forecast", "5 boards");
  await page.getByLabel("Radio reach").fill("-1");
  await page.sees("#forecast.bad", "reach_m");
  await page.getByLabel("Radio reach").fill("14");
  await page.reload();
  await page.tab("Planner");
  await page.sees("#forecast", /5 boards.* on \d\d? % of the floor/);
  const { nodes } = JSON.parse(await page.download("Download as a description"));
  assert.ok(Math.hypot(nodes.P2.position[0] - 3, nodes.P2.position[1] - 17) < 0.1);
});
