// How numbers, times and names read.

const exact = new Intl.NumberFormat("en", { maximumFractionDigits: 6 });
const moment = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {number | string} n */
export const number = (n) => exact.format(Number(n));

/** A bucket drains all the time, so the fraction of a large one is noise. @param {string} shape @param {number} used */
export const usedOf = (shape, used) => (shape === "rate" && used > 10 ? Math.ceil(used) : used);

/** @param {string | number | null} time */
export const when = (time) => (time ? moment.format(new Date(time)) : "–");

/** The date of an instant in a time zone, as 2026-01-31. @param {string | number} time @param {string} timeZone */
export const dateIn = (time, timeZone) => new Intl.DateTimeFormat("sv", { timeZone: timeZone || "UTC" }).format(new Date(time));

/** The last days in a time zone, oldest first. @param {number} count @param {string} timeZone */
export function lastDays(count, timeZone) {
  const today = Date.parse(dateIn(Date.now(), timeZone));
  return Array.from({ length: count }, (_, i) => new Date(today - (count - 1 - i) * 86_400_000).toISOString().slice(0, 10));
}

/** @param {string} period As the API gives it: "3600s", or a word. */
export function period(period) {
  const seconds = /^\d+s$/.test(period) ? parseInt(period) : 0;
  for (const [unit, length] of Object.entries({ day: 86400, hour: 3600, minute: 60, second: 1 })) {
    if (seconds && seconds % length === 0) return seconds === length ? unit : `${seconds / length} ${unit}s`;
  }
  return period;
}

/** @param {{shape: string, meter: string, period: string}} limit */
export function shape(limit) {
  if (limit.shape === "concurrency") return "requests at once";
  if (limit.shape === "cap") return "at once";
  const kind = { rate: "rate of ", rolling: "rolling " }[limit.shape] ?? "";
  return `${kind}${limit.meter} per ${period(limit.period)}`;
}

/** @param {Texts} key */
export const keyText = (key) => Object.entries(key).map(([name, value]) => `${name}=${value}`).join(", ") || "(all requests)";

/** @param {{id: string, name: string}} account */
export const nameOf = (account) => account.name || account.id;

/** The address of a view. @param {string} view @param {Texts} [params] */
export function href(view, params = {}) {
  const query = String(new URLSearchParams(Object.entries(params).filter(([, value]) => value)));
  return `#${view}${query && "?"}${query}`;
}
