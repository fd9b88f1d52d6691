// One tenant: how much of its plan it uses, and all that belongs to it.

import { alerts, suggestions } from "./alerts.js";
import { get, list } from "./api.js";
import { gauge, sparkline } from "./charts.js";
import { badge, card, h, quiet, region, row } from "./dom.js";
import { dateIn, href, lastDays, nameOf, number, shape, usedOf } from "./format.js";
import { jobs } from "./jobs.js";
import { keys } from "./keys.js";
import { bottlenecks, dailyUsage, usage } from "./usage.js";

/** @type {import("./main.js").View} */
export function tenantView(session, params) {
  const id = session.admin ? params.get("id") ?? "" : session.tenant;
  return [region(async (reload) => {
    if (!id) return [quiet("Pick a tenant under ", h("a", { href: href("tenants") }, "Tenants"), ".")];
    /** @type {[Tenant, {limits: EffectiveLimit[]}]} */
    const [tenant, { limits }] = await Promise.all([get(`tenants/${encodeURIComponent(id)}`), get("limits/effective", { tenant: id })]);
    return [
      session.admin && row(h("a", { href: href("tenants") }, "All tenants"), tenant.org && "›", tenant.org && h("a", { href: href("tenants", { org: tenant.org }) }, tenant.org)),
      row(h("h1", {}, nameOf(tenant)), tenant.plan && badge(`${tenant.plan} plan`, "good")),
      quiet(`${tenant.id} · cycle from ${dateIn(tenant.cycle_start, tenant.timezone)} to ${dateIn(tenant.cycle_end, tenant.timezone)} · ${tenant.timezone}`),
      utilisation(tenant, limits),
      usage(tenant, limits.filter((limit) => limit.recorded)),
      h("div", { class: "halves" }, card("Suggestions", suggestions(session, id, reload)), bottlenecks(id)),
      card("Alerts", alerts(session, id)),
      card("Jobs in the last 30 days", jobs(tenant)),
      card("Access keys", keys(session, id)),
    ];
  })];
}

/** @param {Tenant} tenant @param {EffectiveLimit[]} limits */
function utilisation(tenant, limits) {
  return region(async () => {
    const days = lastDays(30, tenant.timezone);
    /** @type {[Rollup[], {active_seats: number, active_nodes: number}]} */
    const [rollups, members] = await Promise.all([
      list("usage/rollups", "rollups", { tenant: tenant.id, from: days[0] }), get("members", { tenant: tenant.id, page_size: 1 }),
    ]);
    /** @param {(rollup: Rollup) => number | undefined} pick */
    const fromRollups = (pick) => days.map((day) => rollups.filter((rollup) => rollup.date === day).map(pick)[0] ?? 0);
    /** @type {Record<string, {active: number, history: number[]}>} */
    const counted = {
      seats: { active: members.active_seats, history: fromRollups((rollup) => rollup.active_seats) },
      nodes: { active: members.active_nodes, history: fromRollups((rollup) => rollup.active_nodes) },
    };

    const capped = await Promise.all(limits.map(async (limit) => {
      const history = limit.recorded
        ? (await dailyUsage(tenant, limit.name)).map(({ values: [valid, over] }) => valid + over)
        : limit.shape === "cap" ? counted[limit.name]?.history : undefined;
      const hard = limit.hard_limit !== undefined && limit.hard_limit > limit.limit ? `, denied past ${number(limit.hard_limit)}` : "";
      return tile(limit.name, history, amountOf(usedOf(limit.shape, limit.used), `of ${number(limit.limit)}`), gauge(limit.used, limit.limit), quiet(`${shape(limit)}${hard} · ${limit.source}`));
    }));
    const uncapped = Object.entries(counted)
      .filter(([name, { history }]) => history.some(Boolean) && !limits.some((limit) => limit.shape === "cap" && limit.name === name))
      .map(([name, { active, history }]) => tile(name, history, amountOf(active, "active"), quiet("no cap")));
    const tiles = [...capped, ...uncapped];
    return [tiles.length ? h("div", { class: "cards" }, ...tiles) : quiet("No limit applies to this tenant. Key one by tenant in the policy, or POST /v1/quota.")];
  });
}

/** @param {number} used @param {string} rest */
const amountOf = (used, rest) => h("p", {}, h("span", { class: "large" }, number(used)), " ", h("span", { class: "quiet" }, rest));

/** @param {string} name @param {number[] | undefined} history @param {...Node} children */
const tile = (name, history, ...children) =>
  h("section", { class: "card", "aria-label": `Use of ${name}` }, h("h3", {}, name), ...children, history && sparkline("The last 30 days", history));
