// A limit's busiest keys, and what an administrator can do to a counter.

import { get, list, post } from "./api.js";
import { gauge } from "./charts.js";
import { announce, ask, badge, button, field, h, quiet, region, row, table } from "./dom.js";
import { keyText, number, shape, usedOf, when } from "./format.js";

const refreshEvery = 5000;
const quickScan = 500;

/**
 * @param {DomainOverview} domain @param {LimitOverview} limit
 * @param {{open: boolean, left: AbortSignal, changed: () => unknown}} options
 */
export function limitCard(domain, limit, { open, left, changed }) {
  const about = `${domain.name} · ${shape(limit)}${limit.key.length ? ` by ${limit.key.join(", ")}` : ""}`;
  const details = h("details", { class: "card", open },
    h("summary", {}, h("h3", {}, limit.name), " ", h("span", { class: "quiet" }, about), " ", limit.shadow && badge("shadow")));
  let took = 0;

  /** @param {() => Promise<void>} reload */
  async function render(reload) {
    const started = performance.now();
    /** @type {{keys: BusyKey[]}} */
    const { keys } = await get("admin/busiest", { domain: domain.name, name: limit.name, count: 5 }).finally(() => (took = performance.now() - started));
    const slow = took > quickScan && row(quiet("The store is large or slow, so this list does not refresh by itself."), button("Refresh", reload));
    if (keys.length === 0) return [quiet("Nothing is counted now. Try a request to see whether this limit matches it."), slow];
    return [table(`Busiest keys of ${limit.name}`, ["Key", "Full", "#Used", "#Limit", "#First seen", "#Actions"], keys.map(({ key, status, first_seen }) => [
      h("span", {}, keyText(key), " ", status.custom && badge("custom")),
      gauge(status.used, status.limit), number(usedOf(limit.shape, status.used)), number(status.limit), when(first_seen),
      counterActions({ domain: domain.name, name: limit.name, key }, status.limit, () => Promise.all([reload(), changed()])),
    ])), slow];
  }

  details.addEventListener("toggle", () => {
    const keys = details.appendChild(region(render));
    const timer = setInterval(() => {
      const inUse = keys.contains(document.activeElement) || document.querySelector("dialog");
      if (left.aborted || !details.isConnected) clearInterval(timer);
      else if (details.open && !document.hidden && !inUse && took <= quickScan) void keys.reload();
    }, refreshEvery);
  }, { once: true });
  return details;
}

/** @param {CounterName} counter @param {number} size @param {() => unknown} changed */
export function counterActions(counter, size, changed) {
  const about = `${keyText(counter.key)} in ${counter.name}`;
  const setSize = async () => {
    const input = h("input", { type: "number", min: 0, step: "any", required: true, value: size });
    const fields = [quiet(about), field("Limit", input, "Usage so far is kept. Every replica follows within a second.")];
    if (await ask("Set a custom limit", "Set", fields, () => post("admin/sizes", { ...counter, limit: input.valueAsNumber }))) {
      announce(`The limit of ${about} is ${number(input.valueAsNumber)}.`);
      changed();
    }
  };
  const reset = async () => {
    const fields = [quiet(about), h("p", {}, "Its usage goes back to 0. This cannot be undone. What the ledger has recorded stays.")];
    if (await ask("Reset this counter?", "Reset", fields, () => post("admin/counters:reset", counter))) {
      announce(`The counter of ${about} is reset.`);
      changed();
    }
  };
  return row(button("Set limit", setSize, about), button("Reset", reset, about));
}

export function customSizes() {
  return region(async (reload) => {
    /** @type {CustomSize[]} */
    const sizes = await list("admin/sizes", "custom_sizes");
    if (sizes.length === 0) return [quiet("Every key has the policy's size. Use Set limit beside a key, here or under Try a request.")];
    return [table("Custom limits", ["Key", "Limit", "#Size", "#Actions"], sizes.map(({ domain, name, key, limit }) => [
      keyText(key), `${domain} · ${name}`, number(limit),
      button("Clear", () => post("admin/sizes:clear", { domain, name, key }).then(reload), `${keyText(key)} in ${name}`),
    ]))];
  });
}
