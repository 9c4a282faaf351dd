// Steps 1 and 2 of reading: a checkpoint is accepted only if the owner's current key signed it, and it is fresh.

/** @import { Tag } from "./statements.js" */
import { fromBase64, shortHash, toBase64 } from "./bytes.js";
import { ensure, ProofpressError } from "./errors.js";
import { checkStatement, fieldsOf, parseTag, toNumber } from "./statements.js";

/**
 * What a reader believes before it reads. It is plain JSON, and a subject's `token` is a secret.
 * @typedef {object} Trust
 * @property {1} format
 * @property {string} owner The owner's key chain, as XML.
 * @property {string} token
 * @property {number} enrolled The serial with which the subject enrolled.
 * @property {number} newest The highest sequence that it has accepted.
 */

/** @typedef {{ sequence: number, serial: number, issued: number, expires: number, top: string, key: string }} Checkpoint */

export const ANONYMOUS = "anonymous";
const CLOCK_SKEW_SECONDS = 30;
const MOST_ROTATIONS = 1000;
const PUBLIC_KEY_PEM = /-----BEGIN PUBLIC KEY-----\s+MCowBQYDK2VwAyEA([\w+/]{43})=\s+-----END PUBLIC KEY-----/;

/** A short name by which people can compare keys. @param {string} key */
export const fingerprint = (key) => shortHash(fromBase64(key, 32));

/** What a key chain claims, with no check of its signatures. @param {Tag} tag */
export function chainOf(tag) {
  const first = tag.attributes.get("first");
  ensure(tag.name === "Keys" && first && tag.children.length <= 2 * MOST_ROTATIONS, "the key chain is malformed");
  const rotations = tag.children.filter((_, i) => i % 2 === 0).map((each) => fieldsOf("Rotation", each));
  const keys = [first, ...rotations.map((rotation) => rotation.new)];
  return { first: toBase64(fromBase64(first, 32)), current: keys.at(-1) ?? first, keys, rotations, tags: tag.children };
}

/** @param {Trust} trust */
export const knownChain = (trust) => chainOf(parseTag(trust.owner));

/** Each key must hand on to the next, and both must have signed that. @param {ReturnType<typeof chainOf>} chain */
async function checkChain({ keys, rotations, tags }) {
  ensure(tags.length === 2 * rotations.length && new Set(keys).size === keys.length, "the key chain is malformed");
  for (const [i, tag] of tags.entries()) {
    const [signed, step] = [await checkStatement("Rotation", tag), Math.floor(i / 2)];
    const linked = signed.old === keys[step] && signed.new === keys[step + 1] && signed.key === keys[step + (i % 2)];
    const alike = signed.sequence === rotations[step]?.sequence && signed.issued === rotations[step]?.issued;
    ensure(linked && alike, "the key chain is broken");
  }
}

/** A thief of a retired key may have raised `newest`, so a new key lowers it. @param {Trust} trust @param {string} owner */
function withChain(trust, owner) {
  const last = chainOf(parseTag(owner)).rotations.at(-1);
  return { ...trust, owner, newest: Math.min(trust.newest, last ? toNumber(last.sequence) : 0) };
}

/**
 * The trust state to start from. A kept key chain stands only if it has the key that is pinned.
 * @param {string} ownerKey The text of `owner.pub`, or of a key chain. @param {Trust} [kept] @returns {Trust}
 */
export function pin(ownerKey, kept) {
  const key = PUBLIC_KEY_PEM.exec(ownerKey)?.[1];
  const owner = key ? `<Keys first="${key}"></Keys>` : /<Keys .*<\/Keys>/s.exec(ownerKey)?.[0];
  if (!owner) throw new ProofpressError("input", "the owner's key must be the text of owner.pub, or of a key chain");
  if (!kept) return { format: 1, owner, token: ANONYMOUS, enrolled: 0, newest: 0 };
  if (kept.format !== 1 || !Number.isInteger(kept.newest) || !Number.isInteger(kept.enrolled)) {
    throw new ProofpressError("input", "the trust state is damaged, or in a format that this reader does not know");
  }
  return knownChain(kept).keys.includes(chainOf(parseTag(owner)).current) ? kept : withChain(kept, owner);
}

/** Adds the rotations that follow the trusted key. Nothing else in a chain counts. @param {Trust} trust @param {Tag} keys */
export async function followRotations(trust, keys) {
  const [known, offered] = [knownChain(trust), chainOf(keys)];
  const position = offered.keys.indexOf(known.current);
  if (position < 0) return trust;
  await checkChain(offered);
  const added = offered.tags.slice(2 * position);
  if (added.length === 0) return trust;
  const rotations = [...known.tags, ...added].map((tag) => tag.xml).join("");
  return withChain(trust, `<Keys first="${known.first}">${rotations}</Keys>`);
}

/** @param {Trust} trust @param {Tag} tag @param {number} now In Unix seconds. @returns {Promise<Checkpoint>} */
export async function checkCheckpoint(trust, tag, now) {
  const { key, top, ...fields } = await checkStatement("SiteCheckpoint", tag);
  const [sequence, serial] = [toNumber(fields.sequence), toNumber(fields.serial)];
  const [issued, expires] = [toNumber(fields.issued), toNumber(fields.expires)];
  const known = knownChain(trust);
  if (key !== known.current) {
    const retirement = known.rotations.find((rotation) => rotation.old === key);
    ensure(retirement, "the site is not signed by the owner");
    const inTime = sequence <= toNumber(retirement.sequence) && issued <= toNumber(retirement.issued);
    ensure(inTime, "the site was signed by a key after the owner had retired it");
    throw new ProofpressError("rollback", "the site is signed by a key that the owner has since retired");
  }
  if (sequence < trust.newest) {
    throw new ProofpressError("rollback", `the site is at checkpoint ${sequence}, but ${trust.newest} has been seen`);
  }
  if (!(now >= issued - CLOCK_SKEW_SECONDS && now <= expires + CLOCK_SKEW_SECONDS)) {
    const [from, until] = [issued, expires].map((seconds) => new Date(seconds * 1000).toISOString());
    throw new ProofpressError("expired", `the site's checkpoint is good only from ${from} until ${until}`);
  }
  return { sequence, serial, issued, expires, top, key };
}
