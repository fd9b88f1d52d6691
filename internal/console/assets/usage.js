// What recorded limits admitted and denied over time.

import { list } from "./api.js";
import { bars, barsTable, sum } from "./charts.js";
import { card, choice, figures, quiet, region, row, table } from "./dom.js";
import { lastDays, number, when } from "./format.js";

const series = ["Valid", "Over", "Limited"];
const hour = 3_600_000;

/** @param {UsagePoint[]} points */
const split = (points) => [sum(points.map((p) => p.valid)), sum(points.map((p) => p.over)), sum(points.map((p) => p.limited))];

/** @param {Tenant} tenant @param {string} limit */
export async function dailyUsage(tenant, limit) {
  const days = lastDays(30, tenant.timezone);
  /** @type {UsagePoint[]} */
  const points = await list("usage/daily", "points", { tenant: tenant.id, limit_name: limit, from: days[0] });
  return days.map((day) => ({ label: day, values: split(points.filter((point) => point.date === day)) }));
}

/** @param {Tenant} tenant @param {string} limit */
async function hourlyUsage(tenant, limit) {
  const first = (Math.floor(Date.now() / hour) - 47) * hour;
  /** @type {UsagePoint[]} */
  const points = await list("usage/hourly", "points", { tenant: tenant.id, limit_name: limit, from: new Date(first).toISOString() });
  return Array.from({ length: 48 }, (_, i) => ({
    label: when(first + i * hour),
    values: split(points.filter((point) => Math.floor((Date.parse(point.start) - first) / hour) === i)),
  }));
}

/** @param {Tenant} tenant @param {EffectiveLimit[]} recorded */
export function usage(tenant, recorded) {
  if (recorded.length === 0) return card("Usage", quiet("No limit of this tenant is recorded. Add record: true to one in the policy."));
  const limit = choice("Limit", recorded.map(({ name }) => [name, name]), () => chart.reload());
  const span = choice("Period", [["daily", "Last 30 days"], ["hourly", "Last 48 hours"]], () => chart.reload());
  const chart = region(async () => {
    const columns = await (span.value === "daily" ? dailyUsage : hourlyUsage)(tenant, limit.value);
    const [valid, over, limited] = series.map((_, i) => sum(columns.map((column) => column.values[i])));
    if (valid + over + limited === 0) return [quiet("Nothing was used in this period. Send a request with one of the tenant's keys.")];
    const label = `Usage of ${limit.value}`;
    return [
      figures([["Valid", number(valid), "good"], ["Over", number(over), "warn"], ["Limited", number(limited), "bad"]]),
      bars(label, series, columns), barsTable(label, series, columns),
    ];
  });
  return card("Usage", row(limit, span), chart);
}

/** @param {string} tenant Empty for all. */
export function bottlenecks(tenant) {
  return card("Bottlenecks in the last 7 days", region(async () => {
    /** @type {Denials[]} */
    const denials = await list("denials", "denials", { tenant, from: new Date(Date.now() - 7 * 24 * hour).toISOString() });
    if (denials.length === 0) return [quiet("No limit has denied a request.")];
    return [table("Bottlenecks", ["Limit", "Domain", "#Denied requests"],
      denials.sort((a, b) => b.requests - a.requests).map((d) => [d.limit_name, d.domain || "the tenant's own", number(d.requests)]))];
  }));
}
