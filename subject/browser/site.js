// Reads a Proofpress site, in a browser or in Node 20, and believes nothing that its host says.
// The numbered steps are those of "Reading" in docs/site-format.md. Start with `Site`.

/** @import { SubjectKeys } from "./keys.js" */
/** @import { Trust } from "./trust.js" */
import { fromBase64, toHex, toText, unpadded } from "./bytes.js";
import { redeem } from "./enrolment.js";
import { asRefusal, ensure, ProofpressError } from "./errors.js";
import { addressOf, Host, MESSAGE_BYTES } from "./host.js";
import { openBox, openLock, subjectKeys } from "./keys.js";
import { unpack } from "./msgpack.js";
import { fieldsOf, openMessage, parseTag, toNumber } from "./statements.js";
import { Tree } from "./tree.js";
import { ANONYMOUS, checkCheckpoint, fingerprint, followRotations, pin } from "./trust.js";
import { viewOf } from "./view.js";

export { ProofpressError, subjectKeys };

/**
 * What comes with every answer.
 * @typedef {object} Verified
 * @property {string} owner The fingerprint of the key that signed.
 * @property {string | null} subject The reader's name, or null if it is anonymous.
 * @property {number} checkpoint
 * @property {Date} issued
 * @property {Date} expires
 */

export class Site {
  #address;
  #trust;
  #keys;
  #timeout;
  /** @type {Promise<unknown>} */
  #turn = Promise.resolve();

  /**
   * @param {string} url
   * @param {string} ownerKey The text of `owner.pub`, or of the owner's key chain.
   * @param {{ trust?: Trust, keys?: SubjectKeys, timeout?: number }} options `trust` is what an earlier `Site` left, and
   *   `keys` are an enrolled subject's. `timeout` is the seconds that one call may wait for the host, in all.
   */
  constructor(url, ownerKey, { trust, keys, timeout = 120 } = {}) {
    this.#address = addressOf(url).replace(/\/site\.xml$/, "");
    this.#trust = pin(ownerKey, trust);
    this.#keys = keys;
    this.#timeout = timeout;
  }

  /** Keep this after each call, even one that fails. Without it, the next `Site` cannot notice a rollback. */
  get trust() {
    return { ...this.#trust };
  }

  /** Step 5. @returns {Promise<Verified & { documents: string[] }>} */
  list() {
    return this.#reading(async (_host, shelves) => {
      const payloads = await Promise.all(shelves.map((shelf) => shelf.payloads()));
      return { documents: [...new Set(payloads.flat().map(([id]) => id))].sort(byCodePoint) };
    });
  }

  /** Step 6. @param {string} id @returns {Promise<Verified & { document: string, version: number, xml: string }>} */
  read(id) {
    return this.#reading(async (host, shelves) => {
      for (const shelf of shelves) {
        const payload = await shelf.lookUp("document", id);
        if (!payload) continue;
        const [_id, reference] = payload;
        if (!reference) throw new ProofpressError("transport", "the site lists this document but does not carry it");
        const edition = await Tree.open(host, reference);
        const sign = fieldsOf("SiteSign", parseTag(edition.header[0]));
        ensure(sign.document === id, "the edition is of another document");
        return { document: id, version: toNumber(sign.version), xml: await viewOf(edition) };
      }
      throw new ProofpressError("no-such-document", "the document does not exist, or is outside this reader's view");
    });
  }

  /**
   * Redeems an invitation, and from then on reads as that subject. Keep the keys first: if the answer is lost on the
   * way, the code can be used again only with the same ones.
   * @param {string} serviceUrl @param {string} code @param {SubjectKeys} keys
   */
  enrol(serviceUrl, code, keys) {
    return this.#inTurn(async () => {
      const signal = AbortSignal.timeout(this.#timeout * 1000);
      this.#trust = await redeem(this.#trust, addressOf(serviceUrl), code, keys, signal);
      this.#keys = keys;
    }).catch((error) => Promise.reject(asRefusal(error)));
  }

  /** A cache may be a little behind, so most failures are tried once more. @template T @param {(host: Host, shelves: Tree[]) => Promise<T>} read */
  async #reading(read) {
    const stop = new AbortController();
    const timer = setTimeout(() => stop.abort(), this.#timeout * 1000);
    /** @param {string} query */
    const attempt = async (query) => {
      const host = new Host(this.#address, query, stop.signal);
      const { verified, directory, names, shelfKeys } = await this.#inTurn(() => this.#enter(host));
      // Step 4.
      const opening = names.map(async (name, i) => {
        return Tree.open(host, await openLock(shelfKeys[i], await directory.lookUp("shelf", name)));
      });
      return { ...(await read(host, await Promise.all(opening))), ...verified };
    };
    try {
      return await attempt("").catch((error) => {
        if (stop.signal.aborted || ["no-such-document", "revoked"].includes(asRefusal(error).kind)) throw error;
        return attempt(`?fresh=${toHex(crypto.getRandomValues(new Uint8Array(8)))}`);
      });
    } catch (error) {
      throw asRefusal(error);
    } finally {
      clearTimeout(timer);
      stop.abort(); // after a failure, other blobs may still be on their way
    }
  }

  /** Steps 1 to 3. Each change to the trust state stands even if a later check fails. @param {Host} host */
  async #enter(host) {
    const { keys, statement } = openMessage(toText(await host.file("site.xml", MESSAGE_BYTES)), "Site");
    this.#trust = await followRotations(this.#trust, keys);
    const checkpoint = await checkCheckpoint(this.#trust, statement, Date.now() / 1000);

    const { token, enrolled } = this.#trust;
    const directory = await Tree.open(host, [fromBase64(checkpoint.top, 32), new Uint8Array(), MESSAGE_BYTES]);
    const box = await directory.lookUp("subject", token);
    this.#trust = { ...this.#trust, newest: checkpoint.sequence };
    if (!box) {
      if (token === ANONYMOUS) throw new ProofpressError("denied", "nothing on this site is public");
      if (checkpoint.serial < enrolled) throw new ProofpressError("denied", "the subscription is not on the site yet");
      throw new ProofpressError("revoked", "the owner has ended this subscription");
    }
    const [xml, shelfKeys] = unpack(unpadded(token === ANONYMOUS ? box : await openBox(this.#ownKeys(), box)));
    const { subject, shelves } = fieldsOf("SiteConfiguration", parseTag(xml));
    this.#trust = { ...this.#trust, enrolled: Math.min(enrolled, checkpoint.serial) };

    /** @type {Verified} */
    const verified = {
      owner: await fingerprint(checkpoint.key),
      subject: token === ANONYMOUS ? null : subject,
      checkpoint: checkpoint.sequence,
      issued: new Date(checkpoint.issued * 1000),
      expires: new Date(checkpoint.expires * 1000),
    };
    return { verified, directory, names: shelves.split(" ").filter(Boolean), shelfKeys };
  }

  #ownKeys() {
    if (!this.#keys) throw new ProofpressError("input", "an enrolled subject's trust state needs its keys");
    return this.#keys;
  }

  /** One call at a time changes the trust state, so a slow one cannot undo a later one. @template T @param {() => Promise<T>} change */
  #inTurn(change) {
    const result = this.#turn.then(change);
    this.#turn = result.catch(() => {});
    return result;
  }
}

/** JavaScript's own order is by UTF-16 unit. @param {string} left @param {string} right */
function byCodePoint(left, right) {
  let i = 0;
  while (i < left.length && left[i] === right[i]) i++;
  return (left.codePointAt(i) ?? -1) - (right.codePointAt(i) ?? -1);
}
