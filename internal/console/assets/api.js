// Calls to the JSON API, with the token of this browser tab.

const tokenKey = "quotaweir.token";

export const token = {
  get: () => sessionStorage.getItem(tokenKey) ?? "",
  /** @param {string} value */
  set: (value) => sessionStorage.setItem(tokenKey, value),
  clear: () => sessionStorage.removeItem(tokenKey),
};

export class ApiError extends Error {
  /** @param {number} status 0 if the server gave no answer. @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @template T @param {string} method @param {string} path @param {object} [body] @returns {Promise<T>} */
export async function send(method, path, body) {
  if (!/^[ -~]*$/.test(token.get())) throw new ApiError(401, "A token has only ASCII characters. Paste it again.");
  let response;
  try {
    response = await fetch(`../v1/${path}`, {
      method,
      headers: { authorization: `Bearer ${token.get()}`, "content-type": "application/json" },
      body: body && JSON.stringify(body),
    });
  } catch {
    throw new ApiError(0, "quotaweir does not answer. Check that it is running and that this address reaches its HTTP port.");
  }
  const answer = await response.json().catch(() => undefined);
  if (response.ok && answer) return answer;
  throw new ApiError(response.status, answer?.message ?? `The server answered ${response.status}, and not in JSON. Check any proxy in front of it.`);
}

/** @template T @param {string} path @param {Query} [query] @returns {Promise<T>} */
export function get(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== "");
  return send("GET", `${path}?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}`);
}

/** @template T @param {string} path @param {object} [body] @returns {Promise<T>} */
export const post = (path, body = {}) => send("POST", path, body);

/**
 * Reads one field of every page of a list.
 * @template T @param {string} path @param {string} field @param {Query} [query] @returns {Promise<T[]>}
 */
export async function list(path, field, query = {}) {
  /** @type {T[]} */
  const items = [];
  let next = "";
  do {
    /** @type {Record<string, T[]> & {next_page_token: string}} */
    const page = await get(path, { ...query, page_size: 1000, page_token: next });
    items.push(...page[field]);
    next = page.next_page_token;
  } while (next);
  return items;
}

/** Finds out whose token this is. @returns {Promise<Session>} */
export async function signIn() {
  // A tenant's token is known only to the ledger, and the admin token also without one.
  /** @type {Caller | ApiError} */
  const caller = await get("whoami").catch((error) => error);
  if (!(caller instanceof ApiError)) {
    // The public listener has none of the routes that only the operator may call.
    const operator = caller.admin && await get("admin/overview").then(() => true, (error) => error.status !== 404);
    return { ...caller, operator, ledger: true };
  }
  /** @type {Overview} */
  const overview = await get("admin/overview").catch((error) => {
    // While the ledger is down, a tenant's token is unchecked and not wrong.
    throw caller.status === 503 || error.status === 404 ? caller : error;
  });
  return { admin: true, operator: true, ledger: overview.ledger, tenant: "", scopes: [] };
}

/** @param {Session} session @param {string} scope */
export const may = (session, scope) => session.admin || session.scopes.includes(scope);
