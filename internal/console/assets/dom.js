// The pieces that views are built of. A string always becomes text, never markup.

/** @typedef {Node | string | false | undefined | null} Child */
/** @typedef {Record<string, string | number | boolean | undefined>} Attributes */
/** @typedef {"good" | "warn" | "bad" | ""} Tone */

/** @template {Element} E @param {E} element @param {Attributes} attributes @param {Child[]} children @returns {E} */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  return show(element, ...children);
}

/** Replaces an element's children. @template {Element} E @param {E} element @param {...Child} children @returns {E} */
export function show(element, ...children) {
  element.replaceChildren(...children.filter((child) => child !== false && child !== undefined && child !== null));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag @param {Attributes} [attributes] @param {...Child} children @returns {HTMLElementTagNameMap[K]}
 */
export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @param {string} tag @param {Attributes} attributes @param {...Child} children */
export const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} text @param {Tone} [tone] */
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);

/** @param {...Child} children */
export const quiet = (...children) => h("p", { class: "quiet" }, ...children);

/** @param {...Child} children */
export const row = (...children) => h("div", { class: "row" }, ...children);

/** @param {Tone} tone @param {...Child} children */
export const message = (tone, ...children) => h("p", { class: `message ${tone}`, role: tone === "bad" && "alert" }, ...children);

/** @param {unknown} error */
export const failure = (error) => message("bad", error instanceof Error ? error.message : String(error));

/** @param {string} title @param {...Child} children */
export const card = (title, ...children) => h("section", { class: "card", "aria-label": title }, h("h2", {}, title), ...children);

/** @param {string} text @param {() => unknown} act @param {string} [about] What tells it from its neighbours, for a screen reader. */
export function button(text, act, about) {
  const element = h("button", { type: "button", "aria-label": about && `${text}: ${about}` }, text);
  element.addEventListener("click", async () => {
    try {
      await act();
    } catch (error) {
      announce(error instanceof Error ? error.message : String(error));
    }
  });
  return element;
}

/** @param {string} label @param {HTMLElement} control @param {string} [hint] */
export const field = (label, control, hint) => h("div", {}, h("label", {}, label, control), hint && quiet(hint));

/** @param {string} label @param {[value: string, text: string][]} options @param {(value: string) => unknown} [changed] */
export function choice(label, options, changed) {
  const select = h("select", { "aria-label": label }, ...options.map(([value, text]) => h("option", { value }, text)));
  select.addEventListener("change", () => changed?.(select.value));
  return select;
}

/** @param {[label: string, value: string, tone?: Tone][]} entries */
export const figures = (entries) =>
  h("dl", { class: "figures" }, ...entries.map(([label, value, tone]) => h("div", {}, h("dt", { class: tone }, label), h("dd", {}, value))));

/** A heading that starts with # marks a column of numbers. @param {string} label @param {string[]} headings @param {Child[][]} rows */
export function table(label, headings, rows) {
  const kinds = headings.map((heading) => heading.startsWith("#") && "number");
  return h("div", { class: "scroll", tabindex: 0 }, h("table", { "aria-label": label },
    h("thead", {}, h("tr", {}, ...headings.map((heading, i) => h("th", { scope: "col", class: kinds[i] }, heading.replace(/^#/, ""))))),
    h("tbody", {}, ...rows.map((cells) => h("tr", {}, ...cells.map((cell, i) => h("td", { class: kinds[i] }, cell)))))));
}

/**
 * A part of a view that loads by itself, so that one failure does not blank the page.
 * @param {(reload: () => Promise<void>) => Promise<Child[]>} render
 */
export function region(render) {
  const element = h("div", { class: "stack", tabindex: -1, "aria-busy": "true" }, quiet("Loading…"));
  let latest = 0;
  async function reload() {
    const mine = ++latest;
    const children = await render(reload).catch((error) => [failure(error), row(button("Try again", reload))]);
    if (mine !== latest) return;
    const focused = element.contains(document.activeElement);
    show(element, ...children).removeAttribute("aria-busy");
    if (focused) element.focus();
  }
  return Object.assign(element, { reload, loaded: reload() });
}

let clearNotice = 0;

/** @param {string} text */
export function announce(text) {
  const notice = document.getElementById("notice");
  if (!notice) return;
  notice.textContent = text;
  clearTimeout(clearNotice);
  clearNotice = setTimeout(() => notice.replaceChildren(), 6000);
}

/**
 * A form that shows what its action throws, and keeps what was typed.
 * @param {string} verb @param {Child[]} fields @param {() => Promise<unknown>} act @param {...Child} otherButtons
 */
export function form(verb, fields, act, ...otherButtons) {
  const problem = h("div", { hidden: true });
  const element = h("form", {}, ...fields, problem, row(h("button", { type: "submit" }, verb), ...otherButtons));
  let busy = false;
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = problem.hidden = true;
    await act().catch((error) => (show(problem, failure(error)).hidden = false));
    busy = false;
  });
  return element;
}

/**
 * Asks before an action. With no action it only tells. Resolves to whether the action was done.
 * @param {string} title @param {string} verb @param {Child[]} fields @param {() => Promise<unknown>} [act] @returns {Promise<boolean>}
 */
export function ask(title, verb, fields, act) {
  const dialog = h("dialog", { "aria-label": title });
  const confirm = async () => {
    await act?.();
    dialog.close("done");
  };
  document.body.append(show(dialog, form(verb, [h("h2", {}, title), ...fields], confirm, act && button("Cancel", () => dialog.close()))));
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(dialog.returnValue === "done");
  }));
}
