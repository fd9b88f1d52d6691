// The views that need no ledger.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { apiAt, confirm, eventually, expectRows, figure, open, press, root, scratch, settled, start } from "./rig.js";

const token = "console-test-admin-token";
const policyFile = join(scratch, "shop.yaml");
const policy = `domain: shop
limits:
  - {name: per-user, key: [user], quota: 10, per: 30d, rolling: true, over: {action: delay, delay: 2s, until: 12}}
  - {name: exports, match: {path: /export}, quota: 5, per: day}
`;
writeFileSync(policyFile, policy);
const socket = join(scratch, "redis.sock");
const redis = await start("redis-server", ["--port", "0", "--unixsocket", socket, "--save", "", "--dir", scratch], /ready to accept/i);
const { match } = await start(process.env.QUOTAWEIR_BIN ?? join(root, "bin/quotaweir"), [
  "serve", "--policy", policyFile, "--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0", "--drain", "0",
  "--redis", `unix://${socket}`, "--store-timeout", "10s", "--admin-token", token,
], /"msg":"serving".*"http":"([^"]+)"/);
const url = `http://${match[1]}/console`;
const api = apiAt(url, token);
const check = (user, cost) => api("check", { attributes: { user }, cost });
const status = async (user) => (await api("status", { attributes: { user } })).limits[0];
const markup = "<img src=x onerror=alert(1)>";

test("a wrong token is told so, and empty views say what to do", async (t) => {
  const page = await open(t, url, "wrong");
  assert.match(await page.getByRole("alert").textContent(), /token/);
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
  await page.getByText("No request has been decided yet. Point Envoy").waitFor();
  await settled(page, "live-empty");
  await page.getByRole("link", { name: "Tenants" }).click();
  await page.getByText("--postgres URL").waitFor();
  await press(page, "Sign out");
  await page.reload();
  await page.getByLabel("Token").waitFor();
});

test("the live view shows the API's numbers, and its actions take effect", async (t) => {
  for (const [user, cost] of [["ada", 10], ["ada", 1], ["ada", 5], [markup, 2.5]]) await check(user, cost);
  const page = await open(t, url, token);
  const { decisions } = await api("admin/overview");
  assert.deepEqual([decisions.allowed, decisions.delayed, decisions.denied], ["2", "1", "1"]);
  await page.getByText("2 allowed, 1 delayed, 1 denied").waitFor();
  const busiest = (rows) => expectRows(page, "Busiest keys of per-user", [0, 1, 2, 3], rows);
  await busiest([["user=ada", "110%", "11", "10"], [`user=${markup}`, "25%", "2.5", "10"]]);
  await eventually(async () => {
    await check("ada", 5);
    assert.ok(Number(await figure(page.locator("main"), "Denied a second")) > 0);
  });
  await settled(page, "live");

  await press(page, "Set limit: user=ada");
  await page.getByRole("dialog").getByLabel("Limit").fill("50");
  await confirm(page, "Set");
  await busiest([["user=ada custom", "22%", "11", "50"], [`user=${markup}`, "25%", "2.5", "10"]]);
  await expectRows(page, "Custom limits", [0, 2], [["user=ada", "50"]]);
  assert.equal((await status("ada")).limit, 50);

  await press(page, "Clear: user=ada");
  await eventually(async () => assert.equal((await status("ada")).limit, 10));
  await press(page, `Reset: user=${markup}`);
  await confirm(page, "Reset");
  await busiest([["user=ada", "110%", "11", "10"]]);
  assert.equal((await status(markup)).used, 0);
});

test("a request is tried by keyboard alone, on a phone, and charges nothing", async (t) => {
  await check("eve", 9);
  const page = await open(t, url, token, { viewport: { width: 360, height: 740 }, colorScheme: "dark" });
  await page.getByRole("table", { name: "Busiest keys of per-user" }).waitFor();
  await settled(page, "live-phone");
  const keys = async (...names) => {
    for (const name of names) await page.keyboard.press(name);
  };
  await keys("Shift+Tab", "Shift+Tab", "Shift+Tab", "Shift+Tab", "Enter");
  await page.getByLabel("Attributes").waitFor();
  await keys("Tab", "Tab");
  await page.keyboard.type("user = eve");
  await keys("Tab");
  await page.keyboard.type("cost=1,5");
  await keys("Tab", "Enter");
  assert.match(await page.getByRole("alert").textContent(), /The amount of cost is "1,5"/);
  await keys("Shift+Tab", "Backspace", "Backspace", "Backspace", "2", "Tab", "Enter");

  const { explanation } = await api("check", { attributes: { user: "eve" }, cost: 2, dry_run: true, explain: true });
  await expectRows(page, "Limits", [0, 1, 2, 3, 4], [["per-user", "Counts user=eve", "2 cost", "0", "10"], ["exports", explanation[1].why_not, "", "", ""]]);
  assert.equal(await figure(page.locator("main"), "Decision"), "delay");
  assert.equal(await figure(page.locator("main"), "Delay"), "2s");
  assert.equal((await status("eve")).used, 9);
  await settled(page, "try-phone");
});

test("a bad reload and a store that is down are shown with what to do", async (t) => {
  const page = await open(t, url, token);
  await page.getByText("redis store: healthy").waitFor();
  writeFileSync(policyFile, policy.replace("quota: 5", "qouta: 5"));
  await page.getByRole("alert").filter({ hasText: /last good policy stays[^]*shop\.yaml:4:\d+.*qouta/ }).waitFor();
  await redis.stop();
  await page.getByText("redis store: not answering").waitFor();
  await page.getByRole("alert").filter({ hasText: "Check Redis" }).waitFor();
  await settled(page, "live-errors");
});
