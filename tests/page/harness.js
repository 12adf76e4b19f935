// The real service, and real Chromium. CHRONOLOC and CHROMIUM name the programs, and SCREENSHOTS a
// folder for a picture of each state. Relative paths start at the root of the repository.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { after } from "node:test";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const PROGRAM = resolve(ROOT, process.env.CHRONOLOC ?? "target/release/chronoloc");
const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? execFileSync("which", ["chromium"]).toString().trim() });
after(() => browser.close());

export const simulate = (flags) => execFileSync(PROGRAM, ["simulate", ...flags.split(" ")], { maxBuffer: 1 << 28 }).toString();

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
      return response.json();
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
  page.setDefaultTimeout(Number(process.env.PATIENCE_MS ?? 60_000));
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => faults.push(dialog.message()));
  page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
  page.on("request", (request) => /^(data|blob):/.test(request.url()) || request.url().startsWith(service.url) || faults.push(request.url()));
  test.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(service.url);
  return Object.assign(page, {
    sees: (selector, text) => page.locator(selector).filter({ hasText: text, visible: true }).first().waitFor(),
    tab: (name) => page.getByRole("tab", { name }).click(),
    shot: (name) => process.env.SCREENSHOTS && page.screenshot({ path: resolve(ROOT, process.env.SCREENSHOTS, `${name}.png`), fullPage: true }),
    async picture() {
      await page.evaluate(() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done))));
      return page.locator("#map").evaluate((canvas) => canvas.toDataURL());
    },
  });
}
