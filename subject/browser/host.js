// All that touches the network. Whatever a server does, each call ends in bounded time and memory.

import { readAtMost } from "./bytes.js";
import { ProofpressError } from "./errors.js";

export const MESSAGE_BYTES = 1024 * 1024;
const REQUESTS_AT_ONCE = 8;

/** The one spelling of a server's URL. @param {string} url */
export function addressOf(url) {
  const parsed = /^https?:\/\/[^?#]+$/i.test(url) && URL.canParse(url) ? new URL(url) : null;
  if (!parsed || parsed.username) throw new ProofpressError("input", `${url} is not a URL such as https://HOST/PATH`);
  return parsed.href.replace(/\/+$/, "");
}

/**
 * Gives a response's status and body. The body is null if it is longer than the limit.
 * @param {string} url @param {number} limit @param {RequestInit & { signal: AbortSignal }} options
 */
export async function call(url, limit, options) {
  try {
    // A redirect would let a host aim the reader at any address that the reader can reach.
    const response = await fetch(url, { ...options, redirect: "error", credentials: "omit" });
    return { status: response.status, body: response.body && (await readAtMost(response.body, limit)) };
  } catch {
    const why = options.signal.aborted ? "took too long" : "cannot be reached, redirects, or does not allow CORS";
    throw new ProofpressError("transport", `${new URL(url).origin} ${why}`);
  }
}

/** A site's host, for one attempt at reading. */
export class Host {
  #address;
  #query;
  #signal;
  #free = REQUESTS_AT_ONCE;
  /** @type {((value?: unknown) => void)[]} */
  #waiting = [];

  /** @param {string} address @param {string} query To put after each path. @param {AbortSignal} signal */
  constructor(address, query, signal) {
    this.#address = address;
    this.#query = query;
    this.#signal = signal;
  }

  /** @param {string} path @param {number} limit */
  async file(path, limit) {
    if (this.#free > 0) this.#free--;
    else await new Promise((resolve) => this.#waiting.push(resolve));
    try {
      return await this.#fetch(path, limit);
    } finally {
      const next = this.#waiting.pop();
      if (next) next();
      else this.#free++;
    }
  }

  /** @param {string} path @param {number} limit */
  async #fetch(path, limit) {
    const isBlob = path.startsWith("blobs/");
    const url = `${this.#address}/${path}${this.#query}`;
    const { status, body } = await call(url, limit, { signal: this.#signal, cache: isBlob ? "default" : "no-store" });
    // A bucket that may not be listed answers 403 for a file that it lacks.
    const missing = isBlob && [403, 404, 410].includes(status);
    if (missing) throw new ProofpressError("incomplete", `the host does not have ${path}`);
    if (status !== 200) throw new ProofpressError("transport", `the host answered ${status} for ${path}`);
    if (!body) throw new ProofpressError("tampered", `${path} is longer than it may be`);
    return body;
  }
}
