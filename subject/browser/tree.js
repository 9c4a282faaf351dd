// A tree of blobs. No byte of a blob is looked at until its hash is the one that led to it.

/** @import { Host } from "./host.js" */
/** @import { Reference } from "./keys.js" */
import { readAtMost, sha256, shortHash, toHex, unpadded } from "./bytes.js";
import { ensure } from "./errors.js";
import { decrypt } from "./keys.js";
import { unpack } from "./msgpack.js";

export const [RECORD, BRANCH, LEAF, FORK] = [0, 1, 2, 3];
const INFLATED_BYTES = 256 * 1024 * 1024;

/** @typedef {[kind: number, children: number[], ...rest: any[]]} Page */

export class Tree {
  #host;
  /** @type {Map<number, Page>} */
  #pages = new Map();
  /** For each page that is not here yet, what opens its blob. @type {Map<number, () => Promise<unknown>>} */
  #links = new Map();
  /** @type {any[]} */
  header = [];

  /** @param {Host} host */
  constructor(host) {
    this.#host = host;
  }

  /** @param {Host} host @param {Reference} reference To the tree's first blob. */
  static async open(host, reference) {
    const tree = new Tree(host);
    tree.header = await tree.#openBlob(reference);
    return tree;
  }

  /** @param {Reference} reference */
  async #openBlob([hash, key, size]) {
    const name = toHex(hash);
    const file = await this.#host.file(`blobs/${name.slice(0, 2)}/${name}`, size);
    ensure(toHex(await sha256(file)) === name, `blob ${name} is not the one that the owner signed`);
    const plain = key.length ? await decrypt(key, new Uint8Array(12), file) : file;
    const payload = unpadded(plain.subarray(1));
    const inflating = () => new Blob([payload]).stream().pipeThrough(new DecompressionStream("deflate"));
    const packed = plain[0] === 1 ? await readAtMost(inflating(), INFLATED_BYTES) : plain[0] === 0 && payload;
    ensure(packed, "a blob is too large, or compressed in an unknown way");
    const [header, pages, links] = unpack(packed);
    for (const [id, page] of pages) this.#pages.set(id, page);
    for (const [reference, ids] of links) {
      /** @type {Promise<unknown> | undefined} */
      let opening;
      const openOnce = () => (opening ??= this.#openBlob(reference));
      for (const id of ids) if (!this.#links.has(id)) this.#links.set(id, openOnce);
    }
    return header;
  }

  /** @param {number} id */
  async page(id) {
    if (!this.#pages.has(id)) await this.#links.get(id)?.();
    const page = this.#pages.get(id);
    ensure(page, "a page is missing from its blob");
    return page;
  }

  /** The payload of a key in this tree's map, or undefined. @param {string} purpose @param {string} field */
  async lookUp(purpose, field) {
    const key = await shortHash(`K${purpose}\0${field}`);
    let id = this.header[0];
    for (let depth = 0; id !== 0; depth++) {
      const [kind, children, _level, entries, payloads] = await this.page(id);
      if (kind === LEAF) return payloads[entries.findIndex((/** @type {string} */ entry) => entry.startsWith(key))];
      ensure(kind === FORK && depth < key.length, "a map is malformed");
      id = children[Number.parseInt(key.charAt(depth), 16)];
    }
    return undefined;
  }

  /** Every payload in this tree's map. @param {number} id @returns {Promise<any[]>} */
  async payloads(id = this.header[0]) {
    if (id === 0) return [];
    const [kind, children, _level, _entries, payloads] = await this.page(id);
    if (kind === LEAF) return payloads;
    ensure(kind === FORK, "a map is malformed");
    return (await Promise.all(children.map((child) => this.payloads(child)))).flat();
  }
}
