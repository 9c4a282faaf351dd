/**
 * @typedef {"tampered" | "incomplete" | "expired" | "rollback" | "revoked" | "denied" | "no-such-document"
 *   | "transport" | "input" | "unsupported"} ErrorKind
 */

/** Every failure. Its kinds are those of the Python client, and `unsupported` where WebCrypto lacks an algorithm. */
export class ProofpressError extends Error {
  /** @param {ErrorKind} kind @param {string} message */
  constructor(kind, message) {
    super(message);
    this.name = "ProofpressError";
    this.kind = kind;
  }
}

/** @param {unknown} condition @param {string} otherwise @returns {asserts condition} */
export function ensure(condition, otherwise) {
  if (!condition) throw new ProofpressError("tampered", otherwise);
}

/** A fault that no check foresaw still ends as a refusal. @param {unknown} error */
export function asRefusal(error) {
  if (error instanceof ProofpressError) return error;
  if (!globalThis.crypto?.subtle || (error instanceof Error && error.name === "NotSupportedError")) {
    return new ProofpressError("unsupported", "this needs WebCrypto with Ed25519 and X25519, and in a browser HTTPS");
  }
  return new ProofpressError("tampered", `what was received is malformed (${error})`);
}
