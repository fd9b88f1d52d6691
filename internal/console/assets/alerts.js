// Alerts to acknowledge, and suggestions to accept or dismiss.

import { get, may, post, send } from "./api.js";
import { announce, ask, badge, button, card, h, quiet, region, row, table } from "./dom.js";
import { href, number, when } from "./format.js";

const shown = 50;

/** @type {import("./main.js").View} */
export function alertsView(session) {
  return [h("h1", {}, "Alerts"), card("Open alerts", alerts(session, session.tenant)), card("Suggestions", suggestions(session, session.tenant))];
}

/** @param {string} id */
const tenantLink = (id) => h("a", { href: href("tenant", { id }) }, id);

/** @param {Session} session @param {string} tenant Empty for all. */
export function alerts(session, tenant) {
  return region(async (reload) => {
    /** @type {{alerts: Alert[], next_page_token: string}} */
    const page = await get("alerts", { tenant, acknowledged: false, page_size: shown });
    if (page.alerts.length === 0) return [quiet("No alert is open. One is raised when usage passes a warn level, a quota or a budget.")];
    const rows = page.alerts.map((alert) => [
      h("div", {}, !tenant && tenantLink(alert.tenant), h("p", {}, alert.message)),
      badge(alert.code, alert.severity === "error" ? "bad" : alert.severity === "warn" ? "warn" : ""),
      when(alert.created_at),
      may(session, "write") && button("Acknowledge",
        () => post(`alerts/${encodeURIComponent(alert.alert_id)}:acknowledge`, { tenant: alert.tenant }).then(reload), alert.message),
    ]);
    return [table("Alerts", ["Alert", "Code", "#Raised", "#Actions"], rows), page.next_page_token && quiet(`These are the newest ${shown}. Acknowledge some to see older ones.`)];
  });
}

/** @param {Session} session @param {string} tenant Empty for all. @param {() => unknown} [planChanged] */
export function suggestions(session, tenant, planChanged) {
  return region(async (reload) => {
    /** @type {{suggestions: Suggestion[], next_page_token: string}} */
    const page = await get("suggestions", { tenant, page_size: shown });
    if (page.suggestions.length === 0) return [quiet("Nothing to suggest. A suggestion comes when usage nears a plan's cap, or a feature is refused.")];
    return [
      ...page.suggestions.map((s) => h("article", { class: "stack", "aria-label": `${s.kind} for ${s.tenant}` },
        row(badge(s.kind, "good"), !tenant && tenantLink(s.tenant)),
        h("p", {}, s.rationale),
        capsOf(s),
        may(session, "write") && actions(session, s, reload, planChanged ?? reload))),
      page.next_page_token && quiet(`These are the newest ${shown}. Accept or dismiss some to see older ones.`),
    ];
  });
}

/** @param {Suggestion} s */
function capsOf({ diffs, target_plan }) {
  if (!diffs?.caps.length) return undefined;
  return table("Caps", ["Limit", "#Used", "#Today's cap", "#Multiple", ...(target_plan ? [`#On ${target_plan}`] : [])], diffs.caps.map((cap) => [
    cap.limit_name, number(cap.used), number(cap.current_limit), `${cap.usage_multiple.toFixed(2)}×`, ...(target_plan ? [number(cap.new_limit)] : []),
  ]));
}

/** @param {Session} session @param {Suggestion} s @param {() => unknown} changed @param {() => unknown} planChanged */
function actions(session, s, changed, planChanged) {
  /** @param {string} verb */
  const answer = (verb) => post(`suggestions/${encodeURIComponent(s.suggestion_id)}:${verb}`, { tenant: s.tenant });
  const move = async () => {
    // The plan goes first: if the move fails, the suggestion must stay open.
    const act = () => send("PATCH", `tenants/${encodeURIComponent(s.tenant)}`, { plan: s.target_plan }).then(() => answer("accept"));
    if (await ask(`Move ${s.tenant} to ${s.target_plan}?`, "Move", [h("p", {}, "The new plan applies at once, and usage so far is kept.")], act)) {
      announce(`${s.tenant} is on the plan ${s.target_plan}.`);
      planChanged();
    }
  };
  return row(
    session.operator && s.target_plan ? button(`Move to ${s.target_plan}`, move) : button("Accept", () => answer("accept").then(changed)),
    button("Dismiss", () => answer("dismiss").then(changed)));
}
