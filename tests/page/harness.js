// The real service, and real Chromium. CHRONOLOC and CHROMIUM name the programs, and SCREENSHOTS a
// folder for a picture of each state. Relative paths start at the root of the repository.
// FROM_DISK=1 takes the page's files from service/web, which spares a build after each change.
// PATIENCE_MS is how long a step may wait, which by default is three minutes.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { after } from "node:test";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const PROGRAM = resolve(ROOT, process.env.CHRONOLOC ?? "target/release/chronoloc");
const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? execFileSync("which", ["chromium"]).toString().trim() });
after(() => browser.close());

export const simulate = (flags) => execFileSync(PROGRAM, ["simulate", ...flags.split(" ")], { maxBuffer: 1 << 28 }).toString();

/** The rounds, the description and the truth of a simulation. */
export function scene(flags) {
  const folder = mkdtempSync(join(tmpdir(), "chronoloc-"));
  const rounds = simulate(`${flags} --network ${folder}/site.toml --truth ${folder}/truth.json`);
  const [description, truth] = ["site.toml", "truth.json"].map((name) => readFileSync(join(folder, name), "utf8"));
  rmSync(folder, { recursive: true });
  return { rounds, description, truth: JSON.parse(truth) };
}

export const file = (name, contents, mimeType = "text/plain") => ({ name, mimeType, buffer: Buffer.from(contents) });

/** Starts `chronoloc serve` or `chronoloc demo` for the length of a test. */
export async function start(test, ...words) {
  const folder = mkdtempSync(join(tmpdir(), "chronoloc-"));
  let child;
  const service = {
    url: "http://127.0.0.1:0",
    async launch() {
      child = spawn(PROGRAM, [...words, "--listen", service.url.slice("http://".length)], { cwd: folder });
      service.url = await new Promise((found, failed) => {
        const look = (text) => /http:\/\/[\d.:]+/.test(text) && found(String(text).match(/http:\/\/[\d.:]+/)[0]);
        [child.stdout, child.stderr].forEach((pipe) => pipe.on("data", look));
        child.on("exit", () => failed(new Error("the service ended")));
      });
    },
    stop: () => child.kill() && once(child, "exit"),
    async send(method, path, body, token = "") {
      const response = await fetch(`${service.url}/v1/networks/${path}`, { method, body, headers: { authorization: `Bearer ${token}` } });
      assert.ok(response.ok, await response.clone().text());
      return response.status === 204 ? undefined : response.json();
    },
  };
  await service.launch();
  test.after(async () => {
    await service.stop();
    rmSync(folder, { recursive: true });
  });
  return service;
}

/** Opens the page. The test fails on any script error, dialog, blocked load or request to another host. */
export async function visit(test, service, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1280, height: 760 }, timezoneId: "UTC", locale: "en-GB", ...options });
  const [page, faults] = [await context.newPage(), []];
  page.setDefaultTimeout(Number(process.env.PATIENCE_MS ?? 180_000));
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => faults.push(dialog.message()));
  page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
  page.on("request", (request) => /^(data|blob):/.test(request.url()) || request.url().startsWith(service.url) || faults.push(request.url()));
  test.after(async () => {
    if (process.env.SCREENSHOTS) await page.shot(`end of ${test.name.slice(0, 24)}`);
    await context.close();
    assert.deepEqual(faults, []);
  });
  if (process.env.FROM_DISK) {
    // A page that did not come from loopback needs leave to open the stream there.
    await context.grantPermissions(["local-network-access"]);
    const fromDisk = (route) => route.fulfill({ path: join(ROOT, "service/web", route.request().url().split("/").at(-1).split("#")[0] || "index.html") });
    await page.route((url) => url.pathname === "/" || url.pathname.startsWith("/assets/"), fromDisk);
  }
  await page.goto(service.url);
  return Object.assign(page, {
    sees: (selector, text) => page.locator(selector).filter({ hasText: text, visible: true }).first().waitFor(),
    tab: (name) => page.getByRole("tab", { name }).click(),
    button: (name) => page.getByRole("button", { name, exact: true }).click(),
    async upload(files, network) {
      await page.locator('[name="file"]').setInputFiles(files);
      await page.waitForFunction(() => document.querySelector('[name="network"]').value);
      if (network) await page.getByLabel("Into network").fill(network);
      await page.button("Upload");
    },
    async download(name) {
      const [saved] = await Promise.all([page.waitForEvent("download"), page.button(name)]);
      return readFileSync(await saved.path(), "utf8");
    },
    /** Pastes as a spreadsheet does. */
    paste: (label, rows) => page.getByLabel(label, { exact: true }).evaluate((input, text) => {
      const clipboardData = new DataTransfer();
      clipboardData.setData("text/plain", text);
      input.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true, cancelable: true }));
    }, rows.map((cells) => `${cells.join("\t")}\r\n`).join("")),
    /** Where a point of the map is on the screen. */
    async spot([x, y]) {
      await page.picture();
      const [box, camera] = [await page.locator("#map").boundingBox(), await page.locator("#map").getAttribute("data-camera")];
      const [centreX, centreY, scale] = camera.split(",").map(Number);
      return [box.x + box.width / 2 + (x - centreX) * scale, box.y + box.height / 2 - (y - centreY) * scale];
    },
    clickAt: async (point) => page.mouse.click(...(await page.spot(point))),
    async drag(from, to) {
      const [start, end] = [await page.spot(from), await page.spot(to)];
      await page.mouse.move(...start);
      await page.mouse.down();
      await page.mouse.move(...end, { steps: 3 });
      await page.mouse.up();
    },
    shot: (name) => process.env.SCREENSHOTS && page.screenshot({ path: resolve(ROOT, process.env.SCREENSHOTS, `${name}.png`), fullPage: true }),
    async picture() {
      await page.evaluate(() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done))));
      return page.locator("#map").evaluate((canvas) => canvas.toDataURL());
    },
  });
}
