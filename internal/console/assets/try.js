// A dry run: the decision for typed attributes, and why.

import { get, post } from "./api.js";
import { counterActions } from "./counters.js";
import { badge, card, choice, field, figures, form, h, message, quiet, region, show, table } from "./dom.js";
import { keyText, number } from "./format.js";

/** @type {import("./main.js").View} */
export function tryView() {
  const result = h("div", { class: "stack", "aria-live": "polite" }, quiet("Type the request's attributes, and press Decide."));
  const request = region(async () => {
    /** @type {Overview} */
    const { domains } = await get("admin/overview");
    const domain = choice("Domain", domains.map(({ name }) => [name, name]));
    const keyed = domains.flatMap((d) => d.limits).find((limit) => limit.key.length)?.key[0] ?? "user";
    const attributes = h("textarea", { rows: 4, spellcheck: "false", placeholder: `${keyed}=…\npath=/` });
    const usage = h("textarea", { rows: 2, spellcheck: "false", placeholder: "cost=1" });

    async function decide() {
      show(result, quiet("No decision yet."));
      /** @type {CheckResponse} */
      const answer = await post("check", { domain: domain.value, attributes: pairs(attributes.value), usage: amounts(usage.value), dry_run: true, explain: true });
      show(result, ...explain(answer, decide));
    }
    return [form("Decide", [
      field("Domain", domain),
      h("div", { class: "halves" },
        field("Attributes", attributes, "One name=value on each line."),
        field("Usage", usage, "Optional: one meter=amount on each line. Without it, the policy prices the request.")),
    ], decide)];
  });
  return [h("h1", {}, "Try a request"), card("Request", quiet("This charges nothing."), request), card("Decision", result)];
}

/** @param {string} text @returns {Texts} */
function pairs(text) {
  const found = new Map();
  for (const line of text.split("\n").map((line) => line.trim()).filter(Boolean)) {
    const [, name, value] = /^([^=]+?)\s*=\s*(.*)$/.exec(line) ?? [];
    if (!name) throw new Error(`"${line}" is not of the form name=value.`);
    if (found.has(name)) throw new Error(`"${name}" is given twice. Keep one.`);
    found.set(name, value);
  }
  return Object.fromEntries(found);
}

/** @param {string} text */
function amounts(text) {
  return Object.fromEntries(Object.entries(pairs(text)).map(([meter, value]) => {
    if (!/^\d*\.?\d+$/.test(value)) throw new Error(`The amount of ${meter} is "${value}". Write a number such as 1500 or 0.25.`);
    return [meter, Number(value)];
  }));
}

/** @param {string} name */
const word = (name) => name.replace(/^[A-Z]+_/, "").toLowerCase();

/** @param {CheckResponse} answer @param {() => unknown} changed */
function explain(answer, changed) {
  const decision = word(answer.decision);
  /** @type {[string, string | null][]} */
  const facts = [
    ["Action", word(answer.action)], ["Reason", answer.reason], ["Decided by", answer.limit_name], ["Delay", answer.delay],
    ["Retry after", answer.retry_after && `${number(Math.ceil(parseFloat(answer.retry_after)))}s`],
    ["Fallback model", answer.fallback_model], ["At once", answer.max_concurrency ? String(answer.max_concurrency) : ""],
  ];
  const rows = answer.explanation.map(({ name, applied, why_not, key }) => {
    const status = answer.limits.find((limit) => limit.name === name);
    if (!applied || !status) return [name, quiet(why_not), "", "", "", ""];
    return [
      name,
      h("span", {}, `Counts ${keyText(key)} `, status.denied && badge("denies", "bad"), answer.warnings.includes(name) && badge("warns", "warn"), status.shadow && badge("shadow")),
      `${number(status.amount)} ${status.meter}`, number(status.remaining), number(status.limit),
      counterActions({ domain: answer.domain, name, key }, status.limit, changed),
    ];
  });
  return [
    figures([
      ["Decision", decision, decision === "allow" ? "good" : decision === "delay" ? "warn" : "bad"],
      ...facts.flatMap(([label, value]) => (value && value !== "0s" ? [/** @type {[string, string]} */ ([label, value])] : [])),
    ]),
    answer.detail && message("", answer.detail),
    answer.degraded && message("warn", "The store did not answer, so on_store_error decided."),
    rows.length > 0 && table("Limits", ["Limit", "Why", "#Cost", "#Left afterwards", "#Size", "#Actions"], rows),
  ];
}
