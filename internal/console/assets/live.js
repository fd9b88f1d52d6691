// What this replica is deciding now, and the policy and store behind that.

import { get } from "./api.js";
import { bars } from "./charts.js";
import { customSizes, limitCard } from "./counters.js";
import { badge, card, failure, figures, h, message, quiet, row, show } from "./dom.js";
import { number, when } from "./format.js";

const outcomes = /** @type {const} */ (["allowed", "delayed", "denied"]);
const series = ["Allowed", "Delayed", "Denied"];
const samples = 60;
// Finding a limit's busiest keys reads the whole store, so only the first few do it unasked.
const openAtFirst = 8;

/** @type {import("./main.js").View} */
export function liveView(_session, _params, left) {
  const problems = h("div", { class: "stack", hidden: true });
  const [status, traffic, limits, sources] = [row(), h("div", { class: "stack" }), h("div", { class: "stack" }), h("div", { class: "stack" })];
  const sizes = customSizes();
  /** @type {import("./charts.js").Column[]} */
  const history = Array.from({ length: samples }, () => ({ label: "", values: [0, 0, 0] }));
  /** @type {Overview | undefined} */
  let last;

  /** @param {HTMLElement[]} found */
  function showProblems(found) {
    // A screen reader would read an unchanged alert out again.
    if (found.map((p) => p.textContent).join("") !== problems.textContent) show(problems, ...found).hidden = found.length === 0;
  }

  /** @param {Overview} now */
  function update(now) {
    if (last?.started_at === now.started_at) history.push({ label: new Date(now.now).toLocaleTimeString(), values: rates(last, now) });
    history.splice(0, history.length - samples);
    showProblems(problemsOf(now));
    show(status, badge(`${now.store.kind} store: ${now.store.healthy ? "healthy" : "not answering"}`, now.store.healthy ? "good" : "bad"), badge(now.version));
    show(traffic, ...trafficOf(now, history));
    if (JSON.stringify(last?.domains.map((d) => d.source)) !== JSON.stringify(now.domains.map((d) => d.source))) {
      const all = now.domains.flatMap((domain) => domain.limits.map((limit) => ({ domain, limit })));
      show(limits, ...all.map(({ domain, limit }, i) => limitCard(domain, limit, { open: i < openAtFirst, left, changed: sizes.reload })),
        all.length === 0 && quiet("The policy has no limits. Add one under limits: and it loads without a restart."));
      show(sources, quiet(`Loaded ${when(now.policy_loaded_at)}.`), ...now.domains.map((domain) =>
        h("details", {}, h("summary", {}, domain.name, " ", !domain.enabled && badge("disabled", "warn")), h("pre", { tabindex: 0 }, domain.source))));
    }
    last = now;
  }

  async function poll() {
    if (left.aborted) return;
    if (!document.hidden) await get("admin/overview").then(update, (error) => showProblems([failure(error)]));
    setTimeout(poll, 1000);
  }
  void poll();

  return [
    h("div", { class: "row spread" }, h("h1", {}, "Live"), status),
    problems,
    card("Decisions on this replica", traffic),
    h("section", { class: "stack", "aria-label": "Limits" }, h("h2", {}, "Limits and their busiest keys"), limits),
    h("div", { class: "halves" }, card("Custom limits", sizes), card("Policy", sources)),
  ];
}

/** @param {Overview} before @param {Overview} now */
function rates(before, now) {
  const seconds = Math.max((Date.parse(now.now) - Date.parse(before.now)) / 1000, 0.001);
  return outcomes.map((outcome) => Math.round((10 * (Number(now.decisions[outcome]) - Number(before.decisions[outcome]))) / seconds) / 10);
}

/** @param {Overview} overview @param {import("./charts.js").Column[]} history */
function trafficOf({ decisions, started_at }, history) {
  const [allowed, delayed, denied] = history[history.length - 1].values.map(number);
  if (outcomes.every((outcome) => Number(decisions[outcome]) === 0)) {
    return [message("", "No request has been decided yet. Point Envoy at the gRPC port, or POST to /v1/check.")];
  }
  return [
    figures([["Allowed a second", allowed, "good"], ["Delayed a second", delayed, "warn"], ["Denied a second", denied, "bad"]]),
    bars("Decisions a second over the last minute", series, history),
    quiet(`Since ${when(started_at)}: ${outcomes.map((outcome) => `${number(decisions[outcome])} ${outcome}`).join(", ")}.`,
      Number(decisions.degraded) > 0 && ` ${number(decisions.degraded)} were decided without the store.`),
  ];
}

/** @param {Overview} overview */
function problemsOf({ store, reload_error, policy_warnings }) {
  return [
    ...(store.healthy ? [] : [message("bad", `The store does not answer, so on_store_error decides. Check Redis and --redis.\n${store.error}`)]),
    ...(reload_error ? [message("bad", `The policy files have an error, so the last good policy stays. Fix them, and they load again.\n${reload_error}`)] : []),
    ...policy_warnings.map((warning) => message("warn", warning)),
  ];
}
