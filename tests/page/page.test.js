import assert from "node:assert/strict";
import { test } from "node:test";
import { file, simulate, start, visit } from "./harness.js";

const MARKUP = "=<img src=x onerror=alert(1)>";

test("the demo shows its tag, its blocked link and its flip, and an edit takes effect", async (t) => {
  const page = await visit(t, await start(t, "demo"));
  await page.sees("#connection", "Live");
  await page.sees("#verdict", "11 of 12 nodes are located");
  await page.sees("#steps", "shed");
  await page.sees("#warnings", /D – E reads 1\.\d m too long/);
  if (process.env.SCREENSHOTS) await page.waitForTimeout(12_000);
  await page.shot("demo");
  await page.getByText("How firm the map is").click();
  await page.sees("#ranks", "fixed by the stated positions");
  assert.doesNotMatch(await page.locator("body").innerText(), /`|Laman/);

  await page.tab("Nodes");
  await page.getByRole("button", { name: "cart" }).click();
  await page.sees("#node-detail", "It moves at");
  await page.getByRole("img", { name: /^Skew/ }).waitFor();
  await page.getByRole("img", { name: /^Offset/ }).waitFor();
  await page.getByRole("button", { name: "Dark" }).click();
  await page.shot("nodes-dark");
  await page.tab("Links");
  await page.getByRole("button", { name: "D – E" }).click();
  await page.getByRole("img", { name: /^Too long by.* to 1\.\d+$/ }).waitFor();
  await page.getByRole("button", { name: "Front", exact: true }).click();
  await page.shot("links-front");

  await page.tab("Survey");
  await page.getByLabel("x of shed").fill("19");
  await page.button("Save table");
  await page.sees("#node-form output", "shed: a position needs x, y and the height");
  await page.shot("survey");
  await page.getByLabel("x of shed").fill("");
  await page.getByLabel("Height of shed").fill("1.4");
  await page.button("Save table");
  await page.sees("#node-form output", "Saved");
  await page.locator('[name="a"]').selectOption("A");
  await page.locator('[name="b"]').selectOption("shed");
  await page.getByLabel("Metres", { exact: true }).fill("20,2");
  await page.keyboard.press("Enter");
  await page.sees("#tapes", "A – shed: 20.2 m");
  await page.tab("Status");
  await page.sees("#verdict", "All 12 nodes are located");
  await page.tab("Survey");
  await page.getByRole("button", { name: "Remove A – shed" }).click();
  await page.locator("#tapes li").waitFor({ state: "detached" });

  await page.locator("#scrubber").fill("500");
  await page.sees("#connection", "History");
  await page.tab("Tracks");
  await page.sees("#track-about", "as a robot would have got it");
  await page.button("Latest");
  await page.sees("#connection", "Live");
});

test("a new user is told what to do, uploads a recording, and names stay text", async (t) => {
  const service = await start(t, "serve");
  const page = await visit(t, service);
  await page.sees("#welcome", `chronoloc-bridge run --port /dev/ttyACM0 --service ${service.url}`);
  const upload = (text) => page.upload(file("<b>lab.jsonl", text));
  await upload("round,time,sender,tx,receiver,rx\n1,,A,2.39574E+11,B,7\n");
  await page.sees("#upload output", "line 2: tx");
  await page.shot("welcome");
  await upload(simulate("--rounds 300").replaceAll('"B"', JSON.stringify(MARKUP)).replaceAll('"C"', '"__proto__"'));
  await page.sees("#verdict", "nodes are located");
  await page.sees("#connection", "Recording");

  await page.tab("Nodes");
  await page.getByRole("button", { name: MARKUP }).click();
  await page.sees("#node-detail h2", MARKUP);
  await page.getByRole("button", { name: "__proto__" }).click();
  await page.getByRole("button", { name: "Edit what" }).click();
  await page.paste("x of __proto__", [[3, 4, "2,5"]]);
  await page.button("Save table");
  await page.sees("#node-form output", "Saved");
  await page.tab("Nodes");
  await page.sees("#nodes tr", "__proto__anchor3.00, 4.00, 2.50");
  assert.equal(await page.locator("main img, main b, header b").count(), 0);

  await page.tab("Tracks");
  await page.locator('[name="from"]').fill("2026-01-01T00:00:02");
  await page.locator('[name="to"]').fill("2026-01-01T00:00:04");
  await page.button("Estimate and smooth it");
  await page.sees("#span-form output", /from 1,1\d\d measurements/);
  await page.sees("#shown-time", "00:00:04");
  await page.tab("Files");
  await page.shot("data");
  assert.match(await page.download("Positions, CSV"), /,"'=<img src=x onerror=alert\(1\)>",located,/);
  assert.equal(JSON.parse(await page.download("Estimate, JSON")).nodes.length, 8);
  assert.match(await page.download("Rounds, CSV"), /^round,time,sender,tx,receiver,rx\n21,/);
});

test("ranges are shown and exported, and an edit keeps the bodies", async (t) => {
  const service = await start(t, "serve");
  const bodies = { cart: { tags: { T1: [0.3, 0], T2: [-0.3, 0] } } };
  await service.send("PUT", "lab", JSON.stringify({ dimensions: 2, bodies, nodes: { A: { position: [0, 0] } } }));
  await service.send("POST", "lab/rounds", simulate("--layout hall --dimensions 2 --tags 2 --scheme ranges --rounds 20"));
  const page = await visit(t, service);
  await page.tab("Nodes");
  await page.getByRole("button", { name: "A", exact: true }).click();
  await page.sees("#node-detail", "Its clock is not known");
  await page.tab("Links");
  await page.tab("Survey");
  await page.getByRole("button", { name: "Save site" }).click();
  await page.sees("#site-form output", "Saved");
  assert.deepEqual((await service.send("GET", "lab")).bodies, bodies);
  await page.tab("Files");
  assert.match(await page.download("Rounds, CSV"), /^time,a,b,m,round\n/);
});

test("a token is asked for, and the page reconnects", async (t) => {
  const service = await start(t, "serve", "--token", "writer", "--read-token", "reader+/=");
  const rounds = simulate("--rounds 40").trim().split("\n").map((line) => JSON.stringify({ ...JSON.parse(line), time: undefined }));
  await service.send("POST", "lab/rounds", rounds.splice(0, 20).join("\n"), "writer");
  const page = await visit(t, service);
  for (const [token, selector, text] of [["wrong", "#sign-in output", "Not done"], ["reader+/=", "#shown-time", "round 20"]]) {
    await page.getByLabel("Token").fill(token);
    await page.keyboard.press("Enter");
    await page.sees(selector, text);
    if (token === "wrong") await page.shot("token");
  }
  await page.tab("Survey");
  await page.getByRole("button", { name: "Save site" }).click();
  await page.sees("#site-form output", "Not done");

  await service.stop();
  await page.sees("#connection", "Reconnecting");
  await page.locator("#site.stale").waitFor();
  await page.shot("reconnecting");
  await service.launch();
  // Rounds with no times count as live only if the page sees them come.
  await page.sees("#connection", "Recording");
  await service.send("POST", "lab/rounds", rounds.join("\n"), "writer");
  await page.sees("#shown-time", "round 40");
  await page.sees("#connection", "Not live");
  await page.tab("Status");
  await page.sees("#warnings", "Check that the board is plugged in");
  await page.shot("quiet");
});

test("the map works by keyboard and by mouse", async (t) => {
  const service = await start(t, "serve");
  await service.send("POST", "lab/rounds", simulate("--rounds 20"));
  // The page would ask for this itself, and the map would change between two pictures.
  await service.send("POST", "lab/estimates");
  const page = await visit(t, service);
  await page.sees("#verdict", "located");
  await page.getByRole("button", { name: "Fit" }).click();
  const fitted = await page.picture();
  for (const move of [() => page.keyboard.press("+"), () => page.keyboard.press("ArrowLeft"), () => page.mouse.wheel(0, 200)]) {
    await page.locator("#map").hover();
    await page.locator("#map").focus();
    await move();
    assert.ok((await page.picture()) !== fitted);
    await page.keyboard.press("0");
    assert.ok((await page.picture()) === fitted);
  }
  await page.keyboard.press("n");
  await page.sees("#node-detail h2", "A");
  await page.getByRole("tab", { name: "Nodes" }).press("ArrowRight");
  await page.sees("#links", "A – B");
});

test("nothing overflows at phone width, in the dark", async (t) => {
  const page = await visit(t, await start(t, "demo"), { viewport: { width: 360, height: 740 }, colorScheme: "dark", hasTouch: true });
  await page.sees("#verdict", "11 of 12");
  assert.equal(await page.evaluate(() => getComputedStyle(document.body).backgroundColor), "rgb(16, 21, 28)");
  for (const tab of ["Nodes", "Links", "Tracks", "Fences", "Survey", "Floor plan", "Planner", "Files", "Status"]) {
    await page.tab(tab);
    await page.picture();
    const overflow = await page.evaluate(() => [document.documentElement, ...document.querySelectorAll("aside section")].map((part) => part.scrollWidth - part.clientWidth));
    assert.equal(Math.max(...overflow), 0, tab);
    await page.shot(`phone-${tab}`);
  }
});

test("200 nodes are shown, and the API reference loads from the service alone", async (t) => {
  const service = await start(t, "serve");
  await service.send("PUT", "hall", "antenna_delay_ns = 0\nlink_bias_m = 0");
  await service.send("POST", "hall/rounds", simulate("--nodes 200 --layout grid --rounds 10 --fault blocked-link"));
  const page = await visit(t, service);
  await page.sees("#verdict", "200 nodes");
  await page.tab("Nodes");
  await page.sees("#nodes", "N200");
  await page.shot("many");
  await page.getByLabel("Find a node").fill("n137");
  await page.keyboard.press("Enter");
  await page.sees("#node-detail h2", "N137");
  assert.equal(await page.locator("#nodes tbody tr").count(), 1);
  for (let step = 0; step < 3; step++) await page.button("Zoom in");
  await page.picture();
  await page.shot("many-found");
  await page.getByRole("link", { name: "API" }).click();
  await page.sees("#reference", "/v1/networks/{name}/rounds");
});
