// A tenant's access keys.

import { list, may, post, send } from "./api.js";
import { ask, badge, button, choice, field, h, quiet, region, row, table } from "./dom.js";
import { nameOf, when } from "./format.js";

/** @param {Session} session @param {string} tenant */
export function keys(session, tenant) {
  const path = `tenants/${encodeURIComponent(tenant)}/keys`;
  const manages = may(session, "admin");
  return region(async (reload) => {
    /** @type {AccessKey[]} */
    const all = await list(path, "keys");
    const rows = all.map((key) => [
      nameOf(key), h("code", {}, `…${key.hint}`), stateOf(key), [...key.origins, ...key.services].join(", ") || "anywhere",
      manages && actions(`${path}/${encodeURIComponent(key.id)}`, key, reload),
    ]);
    const create = () => edit("Create a key", "Create", undefined, (settings) => post(path, settings)).then(reload);
    return [
      all.length ? table("Access keys", ["Name", "Secret", "State", "Allowed for", "#Actions"], rows) : quiet("This tenant has no key, so no request can be counted as its own."),
      manages ? row(button("Create a key", create)) : quiet("Changing keys takes a token with the scope admin."),
    ];
  });
}

/** @param {AccessKey} key */
function stateOf(key) {
  if (key.disabled) return badge("disabled", "bad");
  if (key.expires_at && Date.parse(key.expires_at) <= Date.now()) return badge("expired", "bad");
  return h("div", {}, badge(key.is_default ? "default" : "active", "good"),
    key.expires_at && quiet(`until ${when(key.expires_at)}`), key.grace_ends_at && quiet(`old secret until ${when(key.grace_ends_at)}`));
}

/** @param {string} path @param {AccessKey} key @param {() => Promise<void>} reload */
function actions(path, key, reload) {
  const name = nameOf(key);
  /** @param {string} text @param {() => Promise<unknown>} act */
  const action = (text, act) => button(text, () => act().then(reload), name);
  if (key.disabled) return row(action("Enable", () => send("PATCH", path, { disabled: false })));
  const grace = choice("The old secret stops", [["3600s", "in an hour"], ["86400s", "in a day"], ["604800s", "in a week"], ["0s", "now"]]);
  return row(
    !key.is_default && action("Make default", () => post(`${path}:setDefault`)),
    action("Edit", () => edit(`Edit ${name}`, "Save", key, (settings) => send("PATCH", path, settings))),
    action("Rotate", () => askAndReveal(`Rotate ${name}?`, "Rotate", [field("The old secret stops", grace)], () => post(`${path}:rotate`, { grace: grace.value }))),
    action("Disable", () => ask(`Disable ${name}?`, "Disable", [h("p", {}, "Requests with this key are refused within two seconds.")], () => post(`${path}:disable`))));
}

/** @param {string} title @param {string} verb @param {AccessKey | undefined} key @param {(settings: object) => Promise<AccessKey>} save */
function edit(title, verb, key, save) {
  const [name, origins, services] = [key?.name, key?.origins.join(", "), key?.services.join(", ")].map((value) => h("input", { value, spellcheck: "false" }));
  /** @param {HTMLInputElement} input */
  const items = (input) => input.value.split(",").map((item) => item.trim()).filter(Boolean);
  return askAndReveal(title, verb, [
    field("Name", name),
    field("Origins", origins, "Separated by commas, such as https://*.example.com. Empty: any."),
    field("Services", services, "Separated by commas. Empty: any."),
  ], () => save({ name: name.value.trim(), origins: items(origins), services: items(services) }));
}

/** Asks, acts, and shows the secret if the answer has one. @param {string} title @param {string} verb @param {Node[]} fields @param {() => Promise<AccessKey>} act */
async function askAndReveal(title, verb, fields, act) {
  let secret = "";
  await ask(title, verb, fields, async () => ({ secret } = await act()));
  if (!secret) return;
  const input = h("input", { readonly: true, value: secret });
  input.addEventListener("focus", () => input.select());
  await ask("Copy the secret now", "Done", [field("Secret", input, "Only its hash is stored, so it cannot be shown again.")]);
}
