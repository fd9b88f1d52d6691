// A tenant's usage events, from all of them down to one agent type on one node.

import { list } from "./api.js";
import { bars, barsTable } from "./charts.js";
import { button, choice, h, quiet, region, row, table } from "./dom.js";
import { lastDays, number } from "./format.js";

/** @param {Tenant} tenant */
export function jobs(tenant) {
  const only = { node_id: "", agent_type: "" };
  let meter = "";
  return region(async (reload) => {
    const days = lastDays(30, tenant.timezone);
    /** @param {Query} query @returns {Promise<Rollup[]>} */
    const rollups = (query) => list("usage/rollups", "rollups", { tenant: tenant.id, from: days[0], ...only, ...query });
    const [daily, byNode, byType] = await Promise.all([
      rollups({}), rollups({ period: "total", group_by: "node_id" }), rollups({ period: "total", group_by: "agent_type" }),
    ]);
    if (byNode.length === 0) return [quiet("No usage events. An agent posts them to /v1/ingest/usage, with a token and a signing key of this tenant.")];
    const meters = [...new Set(daily.flatMap((rollup) => Object.keys(rollup.meters)))].sort();
    if (!meters.includes(meter)) meter = meters[0] ?? "";

    /** @param {keyof typeof only} by @param {string} value */
    const narrow = (by, value) => () => {
      only[by] = value;
      return reload();
    };
    /** @param {keyof typeof only} by @param {string} title @param {Rollup[]} groups */
    const breakdown = (by, title, groups) => table(`Jobs by ${title.toLowerCase()}`, [title, "#Jobs", "#Failed", `#${meter}`],
      groups.sort((a, b) => (b.meters[meter] ?? 0) - (a.meters[meter] ?? 0)).map((group) => [
        only[by] ? group[by] : button(group[by], narrow(by, group[by])), number(group.jobs), number(group.jobs_failed), number(group.meters[meter] ?? 0),
      ]));

    const picker = choice("Meter", meters.map((name) => [name, name]), (name) => {
      meter = name;
      return reload();
    });
    picker.value = meter;
    const columns = days.map((day) => ({ label: day, values: [daily.find((rollup) => rollup.date === day)?.meters[meter] ?? 0] }));
    return [
      row(picker, only.node_id && button("All nodes", narrow("node_id", "")), only.agent_type && button("All agent types", narrow("agent_type", ""))),
      bars(`${meter} by day`, [meter], columns), barsTable(`${meter} by day`, [meter], columns),
      h("div", { class: "halves" }, h("div", {}, breakdown("node_id", "Node", byNode)), h("div", {}, breakdown("agent_type", "Agent type", byType))),
    ];
  });
}
