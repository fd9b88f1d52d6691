// The ledger's views, after the traffic of examples/demo-full has gone through Envoy.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { apiAt, cells, confirm, eventually, expectRows, figure, open, press, root, scratch, settled, shown, start } from "./rig.js";

execFileSync("go", ["build", "-o", scratch, "./examples/demo-full"], { cwd: root });
const { match } = await start(join(scratch, "demo-full"), ["-quiet", "-for", "15m"],
  /Console: +(\S+)\nAdmin token: +(\S+)\nTenant token: +(\S+)\nEnvoy: +(\S+)\n.*\nFor tenants: +(\S+)\n/);
const [, url, adminToken, tenantToken, envoy, publicURL] = match;
const api = apiAt(url, adminToken);
const id = "render-farm";
const tenantURL = `${url}#tenant?id=${id}`;
const through = async (key) => (await fetch(envoy, { headers: { "x-access-key": key } })).status;
const limitsOf = async (tenant) => (await api(`limits/effective?tenant=${tenant}`)).limits;
const section = (page, name) => page.getByRole("region", { name, exact: true });

// The tenant's 200 requests cost 1,800 units, against 1,000 included and 1,500 at most.
await eventually(async () => {
  const { valid, over, limited } = await api(`usage?tenant=${id}&limit_name=api-units`);
  assert.deepEqual([valid, valid + over + limited], [1000, 1800]);
  assert.ok((await api(`suggestions?tenant=${id}`)).suggestions.some((s) => s.kind === "upgrade_tier"));
  assert.ok((await api(`alerts?tenant=${id}&code=HARD_BLOCK`)).alerts.length > 0);
});

test("orgs and tenants show the API's numbers, and a name stays text", async (t) => {
  const name = "<script>document.title='run'</script>";
  await api("tenants", { id: "markup", name });
  const page = await open(t, `${url}#tenants`, adminToken);
  const fullest = async (tenant) => (await limitsOf(tenant)).filter((l) => l.recorded).sort((a, b) => b.used / b.limit - a.used / a.limit)[0];
  const rows = await Promise.all((await api("tenants")).tenants.map(async (tenant) => {
    const { name, used, limit } = await fullest(tenant.id);
    return [tenant.name, tenant.plan, name, shown(used), shown(limit)];
  }));
  assert.equal(rows.length, 4);
  await expectRows(page, "Tenants", [0, 2, 3, 5, 6], rows);
  await settled(page, "tenants");

  await page.getByRole("link", { name: "Sample studio" }).click();
  const licence = await api("license?org=sample-studio");
  await expectRows(page, "Licence", [0, 2, 3], [["Seats", shown(licence.active_seats), "20"], ["Nodes", shown(licence.active_nodes), "8"]]);
  await expectRows(page, "Tenants", [0], [["Render farm"], ["Search API"]]);

  await page.getByRole("link", { name: "All tenants" }).click();
  await page.getByRole("link", { name }).click();
  await page.getByRole("heading", { name }).waitFor();
  await settled(page, "tenant-empty");
  assert.equal(await page.locator("main script").count(), 0);
});

test("a tenant's view shows the API's numbers, down to a node and an agent type", async (t) => {
  const page = await open(t, tenantURL, adminToken);
  await settled(page, "tenant");
  const limits = (await limitsOf(id)).filter((limit) => limit.shape !== "rate");
  assert.deepEqual(["api-units", "gpu-time", "seats", "nodes"].filter((name) => !limits.some((l) => l.name === name)), []);
  for (const { name, used, limit } of limits) {
    const text = await section(page, `Use of ${name}`).textContent();
    assert.ok(text.includes(`${shown(used)} of ${shown(limit)}${Math.floor((100 * used) / limit)}%`), text);
  }
  const { points } = await api(`usage/daily?tenant=${id}&limit_name=gpu-time&from=2020-01-01`);
  const sparkline = await section(page, "Use of gpu-time").getByRole("img").getAttribute("aria-label");
  assert.ok(points.length > 20 && sparkline.includes(points.map((p) => p.valid + p.over).join(", ")), sparkline);

  const total = await api(`usage?tenant=${id}&limit_name=api-units`);
  const expectUsage = async () => assert.deepEqual(
    await Promise.all(["Valid", "Over", "Limited"].map((label) => figure(section(page, "Usage"), label))), [total.valid, total.over, total.limited].map(shown));
  await expectUsage();
  await page.getByRole("combobox", { name: "Period" }).selectOption("hourly");
  await eventually(async () => assert.equal(await section(page, "Usage").locator("svg g").count(), 48));
  await expectUsage();

  const { denials } = await api(`denials?tenant=${id}`);
  await expectRows(page, "Bottlenecks", [0, 2], denials.map((d) => [d.limit_name, shown(d.requests)]));
  const upgrade = (await api(`suggestions?tenant=${id}`)).suggestions.find((s) => s.kind === "upgrade_tier");
  await expectRows(page.getByRole("article", { name: "upgrade_tier" }), "Caps", [0, 1, 2, 4],
    upgrade.diffs.caps.map((cap) => [cap.limit_name, shown(cap.used), shown(cap.current_limit), shown(cap.new_limit)]));

  await page.getByRole("combobox", { name: "Meter" }).selectOption("gpu_seconds");
  await press(page, `${id}-gpu-2`);
  await page.getByRole("button", { name: "All nodes" }).waitFor();
  await press(page, "encoder");
  const [jobs] = (await api(`usage/rollups?tenant=${id}&period=total&node_id=${id}-gpu-2&agent_type=encoder`)).rollups;
  await expectRows(page, "Jobs by agent type", [0, 1, 2, 3], [["encoder", shown(jobs.jobs), shown(jobs.jobs_failed), shown(jobs.meters.gpu_seconds)]]);
});

test("a tenant's token shows that tenant alone, and offers no change", async (t) => {
  const page = await open(t, `${url}#tenant?id=search-api`, tenantToken, { viewport: { width: 360, height: 740 }, colorScheme: "dark" });
  await page.getByRole("heading", { name: "Render farm" }).waitFor();
  await settled(page, "tenant-phone");
  assert.deepEqual(await page.getByRole("navigation").getByRole("link").allTextContents(), ["Usage", "Alerts"]);
  assert.equal(await page.getByRole("button", { name: /Acknowledge|Rotate|Create|Move|Dismiss/ }).count(), 0);
  assert.equal(await page.getByRole("alert").count(), 0);
  assert.doesNotMatch(await page.locator("main").textContent(), /search-api|Search API/);
});

test("keys are created, edited, rotated and disabled", async (t) => {
  const page = await open(t, `${url}#tenant?id=docs-bot`, adminToken);
  const secret = async () => {
    const value = await page.getByRole("dialog").getByLabel("Secret", { exact: true }).inputValue();
    await confirm(page, "Done");
    return value;
  };
  const gets = (key, want) => eventually(async () => assert.equal(await through(key), want));
  await press(page, "Create a key");
  await page.getByRole("dialog").getByLabel("Name").fill("staging");
  await confirm(page, "Create");
  const first = await secret();
  await gets(first, 200);

  await press(page, "Rotate: staging");
  await page.getByRole("dialog").getByRole("combobox").selectOption("0s");
  await confirm(page, "Rotate");
  const second = await secret();
  await gets(first, 401);
  await gets(second, 200);

  await press(page, "Make default: staging");
  await expectRows(page, "Access keys", [0, 2], [["production", "active"], ["staging", "default"]]);
  await press(page, "Disable: staging");
  await confirm(page, "Disable");
  await gets(second, 401);
  await press(page, "Enable: staging");
  await gets(second, 200);
  await press(page, "Edit: staging");
  await page.getByRole("dialog").getByLabel("Services").fill("search");
  await confirm(page, "Save");
  await gets(second, 403);
});

test("the public listener's console offers nothing that it cannot serve", async (t) => {
  for (const [token, views] of [[adminToken, ["Tenants", "Alerts"]], [tenantToken, ["Usage", "Alerts"]]]) {
    const page = await open(t, `${publicURL}#live`, token);
    await settled(page, "public");
    assert.deepEqual(await page.locator("nav a").allTextContents(), views);
    for (const view of [`tenant?id=${id}`, "alerts"]) {
      await page.goto(`${publicURL}#${view}`);
      await page.getByRole("article", { name: /upgrade_tier/ }).waitFor();
      await settled(page, "public");
      assert.deepEqual(await page.getByRole("alert").allTextContents(), []);
      assert.equal(await page.getByRole("button", { name: "Move to" }).count(), 0);
    }
  }
  const page = await open(t, publicURL, "wrong");
  assert.match(await page.getByRole("alert").textContent(), /token is unknown/);
});

test("an alert is acknowledged, and a suggestion moves the tenant to its plan", async (t) => {
  const page = await open(t, `${url}#alerts`, adminToken);
  const unseen = async () => (await api("alerts?acknowledged=false")).alerts;
  const before = await unseen();
  await expectRows(page, "Alerts", [0, 1], before.map((alert) => [alert.tenant + alert.message, alert.code]));
  await settled(page, "alerts");
  await page.getByRole("button", { name: "Acknowledge" }).first().click();
  await eventually(async () => assert.equal((await cells(page, "Alerts")).length, before.length - 1));
  assert.deepEqual(await unseen(), before.slice(1));

  await api("check", { attributes: { tenant: "markup", feature: "exports" } });
  await eventually(async () => assert.equal((await api("suggestions?tenant=markup")).suggestions.length, 1));
  await page.reload();
  await press(page.getByRole("article", { name: "enable_feature for markup" }), "Dismiss");
  await eventually(async () => assert.equal((await api("suggestions?tenant=markup&state=dismissed")).suggestions.length, 1));

  await press(page.getByRole("article", { name: `upgrade_tier for ${id}` }), "Move to team");
  await confirm(page, "Move");
  await eventually(async () => assert.equal((await api(`tenants/${id}`)).plan, "team"));
});
