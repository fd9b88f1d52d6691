// Signing in, and which view the address shows.

import { alertsView } from "./alerts.js";
import { ApiError, signIn, token } from "./api.js";
import { button, failure, field, form, h, message, quiet, show } from "./dom.js";
import { href } from "./format.js";
import { liveView } from "./live.js";
import { tenantView } from "./tenant.js";
import { tenantsView } from "./tenants.js";
import { tryView } from "./try.js";

/** @typedef {(session: Session, params: URLSearchParams, left: AbortSignal) => import("./dom.js").Child[]} View */
/** @typedef {{title: string, render: View, ledger?: boolean, under?: string}} Page */

/** @type {Record<string, Page>} */
const adminPages = {
  tenants: { title: "Tenants", render: tenantsView, ledger: true },
  tenant: { title: "Tenant", render: tenantView, ledger: true, under: "tenants" },
  alerts: { title: "Alerts", render: alertsView, ledger: true },
};

/** @type {Record<string, Page>} */
const operatorPages = { live: { title: "Live", render: liveView }, try: { title: "Try a request", render: tryView }, ...adminPages };

/** @type {Record<string, Page>} */
const tenantPages = { tenant: { title: "Usage", render: tenantView }, alerts: adminPages.alerts };

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const nav = /** @type {HTMLElement} */ (document.querySelector("nav"));

/** @type {Session | undefined} */
let session;
let leaving = new AbortController();

function route() {
  leaving.abort();
  leaving = new AbortController();
  if (!session) return;
  const pages = session.operator ? operatorPages : session.admin ? adminPages : tenantPages;
  const [asked, query] = location.hash.slice(1).split("?");
  const name = Object.hasOwn(pages, asked) ? asked : Object.keys(pages)[0];
  const page = pages[name];

  document.title = `${page.title} · quotaweir`;
  const links = Object.entries(pages).filter(([, other]) => !other.under)
    .map(([id, other]) => h("a", { href: href(id), "aria-current": id === (page.under ?? name) && "page" }, other.title));
  show(nav, ...links, button("Sign out", signOut));
  if (page.ledger && !session.ledger) {
    show(main, h("h1", {}, page.title), message("", "This replica runs no ledger. Start quotaweir with ", h("code", {}, "--postgres URL"),
      " for tenants, keys, usage history and alerts, or open the console of the replica that has it."));
  } else {
    show(main, ...page.render(session, new URLSearchParams(query), leaving.signal));
  }
  main.focus({ preventScroll: true });
}

async function enter() {
  try {
    session = await signIn();
  } catch (error) {
    if (error instanceof ApiError && error.status !== 0 && error.status !== 503) token.clear();
    throw error;
  }
  route();
}

/** @param {unknown} [error] */
function askForToken(error) {
  const input = h("input", { type: "password", required: true, autocomplete: "off" });
  show(nav);
  show(main, h("div", { class: "card narrow" },
    h("h1", {}, "Sign in"),
    error !== undefined && failure(error),
    form("Sign in", [field("Token", input)], () => {
      token.set(input.value.trim());
      return enter();
    }),
    quiet("Use the ", h("code", {}, "--admin-token"), " that quotaweir was started with, or a tenant's token with the scope read. It stays in this tab.")));
  input.focus();
}

function signOut() {
  token.clear();
  session = undefined;
  route();
  askForToken();
}

addEventListener("hashchange", () => {
  route();
  scrollTo(0, 0);
});
if (token.get()) enter().catch(askForToken);
else askForToken();
