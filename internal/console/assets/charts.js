import { h, svg, table } from "./dom.js";
import { number } from "./format.js";

/** @param {number} used @param {number} limit */
export const shareOf = (used, limit) => (limit > 0 ? used / limit : 1);

/** How full a limit is. It reads 100% only when it is. @param {number} used @param {number} limit */
export function gauge(used, limit) {
  const percent = Math.floor(shareOf(used, limit) * 100 + 1e-9);
  const bar = h("span");
  bar.style.setProperty("--share", `${Math.min(percent, 100)}%`);
  const tone = percent >= 100 ? "bad" : percent >= 80 ? "warn" : "good";
  return h("span", { class: `gauge ${tone}` }, bar, h("span", {}, `${number(percent)}%`));
}

/** @param {string} label @param {number[]} values */
export function sparkline(label, values) {
  const top = Math.max(...values) || 1;
  const points = values.map((value, i) => `${i},${1 - value / top}`).join(" ");
  return svg("svg",
    { class: "sparkline", viewBox: `0 0 ${values.length - 1} 1`, preserveAspectRatio: "none", role: "img", "aria-label": `${label}: ${values.join(", ")}` },
    svg("polyline", { points }));
}

/** @typedef {{label: string, values: number[]}} Column */
const tones = ["good", "warn", "bad"];

/** @param {number[]} values */
export const sum = (values) => values.reduce((total, value) => total + value, 0);

/** Stacked columns of up to three series, mildest first. @param {string} label @param {string[]} series @param {Column[]} columns */
export function bars(label, series, columns) {
  const top = Math.max(...columns.map((column) => sum(column.values)));
  const stacks = columns.map(({ label, values }, x) => {
    let y = 1;
    return svg("g", {},
      svg("title", {}, `${label}: ${values.map((value, i) => `${number(value)} ${series[i].toLowerCase()}`).join(", ")}`),
      ...values.map((value, i) => value > 0 && svg("rect", { class: tones[i], x: x + 0.1, width: 0.8, y: (y -= value / top), height: value / top })));
  });
  return h("figure", {},
    h("figcaption", {}, number(top)),
    svg("svg", { class: "bars", viewBox: `0 0 ${columns.length} 1`, preserveAspectRatio: "none", role: "img", "aria-label": label }, ...stacks),
    h("div", { class: "row spread quiet" }, h("span", {}, columns[0].label), h("span", {}, columns.at(-1)?.label)));
}

/** The numbers behind bars, for those who cannot hover or see them. @param {string} label @param {string[]} series @param {Column[]} columns */
export function barsTable(label, series, columns) {
  const rows = columns.filter((column) => column.values.some(Boolean)).map((column) => [column.label, ...column.values.map(number)]);
  return h("details", {}, h("summary", { class: "quiet" }, "Show as a table"), table(label, ["Period", ...series.map((name) => `#${name}`)], rows));
}
