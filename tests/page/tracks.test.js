// Playback and fences.

import assert from "node:assert/strict";
import { test } from "node:test";
import { file, scene, start, visit } from "./harness.js";

const figure = async (page, name) => Number((await page.locator("#tracks figcaption", { hasText: name }).textContent()).split(")").at(-1));

test("a recording opens with its whole track, and plays it where the cart was", async (t) => {
  const page = await visit(t, await start(t, "serve"));
  const { rounds, description, truth } = scene("--layout hall --anchors 8 --dimensions 2 --bodies 1 --scheme ranges --rounds 401");
  const [body] = Object.keys(truth.headings);
  await page.upload([file("cart.jsonl", rounds), file("site.toml", description)]);
  await page.sees("#connection", "Recording");
  assert.equal(await page.locator("#site.stale").count(), 0);
  await page.tab("Tracks");
  await page.getByRole("img", { name: /^Heading.*over 40 s/ }).waitFor();
  await page.shot("recording");

  for (const [kind, about] of [["smoothed", "came after it"], ["live", "as a robot would"]]) {
    await page.locator('[name="kind"]').selectOption(kind);
    await page.locator("#scrubber").fill("500");
    await page.sees("#track-about", about);
    await page.locator("#tracks figure line").first().waitFor({ state: "attached" });
    const [, x, y] = truth.tracks[body][200];
    assert.ok(Math.hypot((await figure(page, "x (m)")) - x, (await figure(page, "y (m)")) - y) < 0.2, kind);
    assert.ok(Math.cos((((await figure(page, "Heading")) - truth.headings[body][200][1]) * Math.PI) / 180) > 0.95, kind);
    assert.equal((await page.download("Tracks, CSV")).split("\n").filter((row) => row.endsWith(",true")).length, 401);
  }

  const paused = await page.picture();
  await page.locator("#speed").selectOption("0.25");
  await page.button("Play");
  await page.sees("#shown-time", /00:00:(2[1-9]|3)/);
  await page.button("Pause");
  assert.ok((await page.picture()) !== paused);
  await page.shot("paused");
  await page.locator("#speed").selectOption("64");
  await page.button("Play");
  await page.sees("#shown-time", "00:00:40");
  await page.sees("#play", "Play");
});

test("rounds with no times play too", async (t) => {
  const page = await visit(t, await start(t, "serve"));
  const { rounds, description } = scene("--anchors 8 --tags 1 --rounds 101");
  await page.upload([file("walk.jsonl", rounds.replace(/"time":"[^"]*",/g, "")), file("site.toml", description)]);
  await page.sees("#connection", "Recording");
  await page.tab("Tracks");
  await page.getByRole("img", { name: /^x.*over 10 s/ }).waitFor();
  await page.locator("#scrubber").fill("500");
  await page.sees("#shown-time", "round 51");
});

test("history from before a change of axes is said to be so", async (t) => {
  const service = await start(t, "demo");
  const page = await visit(t, service);
  await page.sees("#verdict", "11 of 12");
  await page.waitForTimeout(3000);
  await page.locator("#scrubber").fill("500");
  await page.sees("#notice", "This is an earlier time");
  await service.send("POST", "demo/axes", JSON.stringify({ turn_deg: 90 }));
  await page.sees("#notice", "axes have changed");
  await page.tab("Tracks");
  await page.button("Estimate and smooth it");
  await page.sees("#span-form output", "The map shows the estimate");
  await page.locator("#scrubber").fill("200");
  await page.waitForTimeout(2000);
  assert.doesNotMatch(await page.locator("#notice").textContent(), /axes have changed/);
  await page.button("Latest");
  await page.locator("#notice").waitFor({ state: "hidden" });
});

test("fences are drawn, report a tag that enters, and are removed", async (t) => {
  const service = await start(t, "demo");
  const page = await visit(t, service);
  await page.sees("#verdict", "11 of 12");
  await page.tab("Fences");
  const corners = [[1, 1], [15, 1], [15, 11], [1, 11]];
  for (const corner of corners) await page.clickAt(corner);
  await page.locator('[name="fence"]').fill("<i>bay/1");
  await page.button("Save fence");
  await page.sees("#fence-events", "entered <i>bay/1");
  await page.locator('[name="shape"]').selectOption("circle");
  for (const point of [[4, 4], [6, 4]]) await page.clickAt(point);
  await page.locator('[name="fence"]').fill("dock");
  await page.button("Save fence");
  await page.sees("#fence-list li", "dock");
  await page.shot("fences");
  const { fences } = await service.send("GET", "demo");
  assert.ok(fences["<i>bay/1"].polygon.every(([x, y], k) => Math.hypot(x - corners[k][0], y - corners[k][1]) < 0.3));
  assert.ok(Math.abs(fences.dock.radius_m - 2) < 0.3);
  await page.button("Remove dock");
  await page.sees("#fence-list output", "dock is removed");
  assert.equal((await service.send("GET", "demo")).fences.dock, undefined);
});
