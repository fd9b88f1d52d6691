// Orgs and their tenants, each with its fullest limit.

import { ApiError, get, list } from "./api.js";
import { gauge, shareOf } from "./charts.js";
import { badge, button, card, h, message, quiet, region, row, table } from "./dom.js";
import { href, nameOf, number, when } from "./format.js";
import { bottlenecks } from "./usage.js";

const pageSize = 25;

/** @type {import("./main.js").View} */
export function tenantsView(_session, params) {
  const org = params.get("org") ?? "";
  const title = h("h1", {}, org || "Tenants");
  if (org) {
    // Without its name, the id will do.
    get(`orgs/${encodeURIComponent(org)}`).then((/** @type {Org} */ found) => (title.textContent = nameOf(found)), () => {});
    return [row(h("a", { href: href("tenants") }, "All tenants")), title, card("Licence", licence(org)), card("Tenants", tenants(org))];
  }
  return [title, card("All tenants", tenants("")), h("div", { class: "halves" }, card("Orgs", orgs()), bottlenecks(""))];
}

function orgs() {
  return region(async () => {
    /** @type {Org[]} */
    const all = await list("orgs", "orgs");
    if (all.length === 0) return [quiet("There are no orgs. One groups tenants under a licence: POST /v1/orgs makes it.")];
    return [table("Orgs", ["Org", "Id"], all.map((org) => [h("a", { href: href("tenants", { org: org.id }) }, nameOf(org)), org.id]))];
  });
}

/** @param {string} org */
function licence(org) {
  return region(async () => {
    /** @type {License | undefined} */
    const found = await get("license", { org }).catch((error) => {
      if (!(error instanceof ApiError) || error.status !== 404) throw error;
    });
    if (!found) return [quiet("This org has no licence, so seats and nodes have no cap. POST /v1/license/activate adds one.")];
    /** @type {[string, number, number][]} */
    const caps = [["Seats", found.active_seats, found.seats], ["Nodes", found.active_nodes, found.nodes]];
    return [
      row(quiet(`${found.license_id}, until ${when(found.expires_at)}`), found.expired && badge("expired", "bad")),
      table("Licence", ["Cap", "Full", "#Active", "#Licensed"],
        caps.map(([name, active, cap]) => [name, cap > 0 && gauge(active, cap), number(active), cap > 0 ? number(cap) : "any"])),
    ];
  });
}

/** @param {string} org */
function tenants(org) {
  const pages = [""];
  return region(async (reload) => {
    /** @type {{tenants: Tenant[], next_page_token: string}} */
    const page = await get("tenants", { org, page_size: pageSize, page_token: pages.at(-1) });
    if (page.tenants.length === 0) return [message("", "There are no tenants yet. POST /v1/tenants makes one; then give it a key here.")];
    const rows = await Promise.all(page.tenants.map(async (tenant) => [
      h("a", { href: href("tenant", { id: tenant.id }) }, nameOf(tenant)),
      tenant.org && h("a", { href: href("tenants", { org: tenant.org }) }, tenant.org),
      tenant.plan,
      ...await fullest(tenant.id),
    ]));
    return [
      table("Tenants", ["Tenant", "Org", "Plan", "Fullest quota", "Full", "#Used", "#Limit"], rows),
      row(pages.length > 1 && button("Previous", () => (pages.pop(), reload())), page.next_page_token && button("Next", () => (pages.push(page.next_page_token), reload()))),
    ];
  });
}

/** @param {string} tenant */
async function fullest(tenant) {
  /** @type {{limits: EffectiveLimit[]} | undefined} */
  const answer = await get("limits/effective", { tenant }).catch(() => undefined);
  const [top] = (answer?.limits ?? []).filter((limit) => ["quota", "rolling"].includes(limit.shape) && !limit.shadow)
    .sort((a, b) => shareOf(b.used, b.limit) - shareOf(a.used, a.limit));
  if (!top) return [quiet(answer ? "none" : "not known: open the tenant to see why"), "", "", ""];
  return [top.name, gauge(top.used, top.limit), number(top.used), number(top.limit)];
}
