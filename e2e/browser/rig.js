// Real programs and a real browser for the console's tests. Run them with `make test`.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after } from "node:test";
import { setTimeout as pause } from "node:timers/promises";

export const root = join(import.meta.dirname, "../..");
const { chromium } = createRequire(join(root, ".tools/web/"))("playwright-core");
const patience = 60_000;

export const scratch = mkdtempSync(join(tmpdir(), "quotaweir-console-"));
const stops = [() => rmSync(scratch, { recursive: true })];
after(async () => {
  for (const stop of stops.reverse()) await stop();
});

const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
  args: ["--disable-gpu", "--disable-quic"],
});
stops.push(() => browser.close());

/** Retries a check until it passes, and else fails as its last try did. */
export async function eventually(check) {
  for (const deadline = Date.now() + patience; ; await pause(100)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/** Starts a program, and resolves once its output matches ready. */
export async function start(path, args, ready) {
  const child = spawn(path, args, { cwd: root, stdio: ["ignore", "pipe", "pipe"] });
  const closed = once(child, "close");
  const stop = () => (child.kill(), closed);
  stops.push(stop);
  let output = "";
  const match = await new Promise((resolve, reject) => {
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (text) => ready.test((output += text)) && resolve(ready.exec(output)));
    }
    closed.then(() => reject(new Error(`${path} ended:\n${output}`)), reject);
  });
  return { match, stop };
}

/** Returns a caller of the JSON API: a POST if it is given a body. */
export const apiAt = (url, token) => async (path, body) => {
  const response = await fetch(new URL(`/v1/${path}`, url), {
    method: body ? "POST" : "GET", headers: { authorization: `Bearer ${token}` }, body: body && JSON.stringify(body),
  });
  const answer = await response.json();
  assert.ok(response.ok, `${path}: ${answer.message}`);
  return answer;
};

/** Opens the console. The test fails if the page throws, breaks its security policy or asks another host for anything. */
export async function open(t, url, token, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1200, height: 900 }, ...options });
  context.setDefaultTimeout(patience);
  const page = await context.newPage();
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (m) => /Content Security Policy|Trusted/.test(m.text()) && faults.push(m.text()));
  page.on("request", (request) => new URL(request.url()).host !== new URL(url).host && faults.push(request.url()));
  t.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(url);
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
  return page;
}

/** Returns the text of a table's cells, row by row. */
export const cells = (scope, name) => scope.getByRole("table", { name, exact: true }).locator("tbody tr")
  .evaluateAll((rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent.trim())));

/** Waits until some columns of a table hold these rows. */
export const expectRows = (scope, name, columns, rows) =>
  eventually(async () => assert.deepEqual((await cells(scope, name)).map((row) => columns.map((i) => row[i])), rows));

export const figure = (scope, label) => scope.locator("dl > div").filter({ has: scope.page().getByText(label, { exact: true }) }).locator("dd").textContent();

export const shown = (n) => Number(n).toLocaleString("en", { maximumFractionDigits: 6 });

export const press = (scope, name) => scope.getByRole("button", { name }).click();
export const confirm = (page, name) => page.getByRole("dialog").getByRole("button", { name, exact: true }).click();

/** Waits for every part of the view, and checks that it fits the window. SCREENSHOTS names a folder for a picture of it. */
export async function settled(page, name) {
  await page.getByRole("button", { name: "Sign out" }).waitFor();
  await eventually(async () => assert.equal(await page.locator("[aria-busy]").count(), 0));
  if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= document.documentElement.clientWidth), `${name} scrolls sideways`);
}
