// A subject's keys, and the boxes and locks that they open.

/** @import { Bytes } from "./bytes.js" */
import { concat, fromHex, sha256, toBase64, uint32At } from "./bytes.js";
import { ensure, ProofpressError } from "./errors.js";

/**
 * Neither private key can be exported. IndexedDB can keep the whole object.
 * @typedef {{ signing: CryptoKey, signingPublic: string, opening: CryptoKey, openingPublic: Bytes }} SubjectKeys
 */

/** @typedef {[hash: Bytes, key: Bytes, size: number]} Reference */

const ED25519_PKCS8 = fromHex("302e020100300506032b657004220420");
const X25519_PKCS8 = fromHex("302e020100300506032b656e04220420");
const BASE_POINT = fromHex("09".padEnd(64, "0"));
const KEM_SUITE = concat(["KEM", fromHex("0020")]);
const HPKE_SUITE = concat(["HPKE", fromHex("002000010002")]);
const NO_SALT = new Uint8Array(32); // HMAC pads a key with zeros, and WebCrypto refuses an empty one

/** Makes a subject's keys from an Ed25519 seed, or else new ones. @param {Bytes} seed @returns {Promise<SubjectKeys>} */
export async function subjectKeys(seed = crypto.getRandomValues(new Uint8Array(32))) {
  const { subtle } = crypto;
  const pkcs8 = concat([ED25519_PKCS8, seed]);
  // WebCrypto gives a private key's public half only in an export, so one copy is made for that and dropped.
  const { x = "" } = await subtle.exportKey("jwk", await subtle.importKey("pkcs8", pkcs8, "Ed25519", true, ["sign"]));
  const converted = concat([X25519_PKCS8, new Uint8Array(await subtle.digest("SHA-512", seed), 0, 32)]);
  const opening = await subtle.importKey("pkcs8", converted, "X25519", false, ["deriveBits"]);
  return {
    signing: await subtle.importKey("pkcs8", pkcs8, "Ed25519", false, ["sign"]),
    signingPublic: x.replaceAll("-", "+").replaceAll("_", "/"),
    opening,
    openingPublic: await x25519(opening, BASE_POINT),
  };
}

/** @param {SubjectKeys} keys @param {Bytes} message */
export async function signature(keys, message) {
  return toBase64(new Uint8Array(await crypto.subtle.sign("Ed25519", keys.signing, message)));
}

/** @param {CryptoKey} privateKey @param {Bytes} point */
async function x25519(privateKey, point) {
  const other = await crypto.subtle.importKey("raw", point, "X25519", true, []);
  return new Uint8Array(await crypto.subtle.deriveBits({ name: "X25519", public: other }, privateKey, 256));
}

/** @param {Bytes} key @param {Bytes} nonce @param {Bytes} ciphertext */
export async function decrypt(key, nonce, ciphertext) {
  const imported = await crypto.subtle.importKey("raw", key, "AES-GCM", false, ["decrypt"]);
  return new Uint8Array(await crypto.subtle.decrypt({ name: "AES-GCM", iv: nonce }, imported, ciphertext));
}

/** @param {Bytes} key @param {(Bytes | string)[]} parts */
async function hmac(key, parts) {
  const imported = await crypto.subtle.importKey("raw", key, { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  return new Uint8Array(await crypto.subtle.sign("HMAC", imported, concat(parts)));
}

/** RFC 9180, section 4. @param {Bytes} suite @param {Bytes} salt @param {string} label @param {Bytes | string} input */
const labeledExtract = (suite, salt, label, input) => hmac(salt, ["HPKE-v1", suite, label, input]);

/**
 * Likewise, for at most 32 bytes, which is one block of HKDF.
 * @param {Bytes} suite @param {Bytes} key @param {string} label @param {Bytes} info @param {number} length
 */
async function labeledExpand(suite, key, label, info, length) {
  const block = await hmac(key, [Uint8Array.of(0, length), "HPKE-v1", suite, label, info, Uint8Array.of(1)]);
  return block.subarray(0, length);
}

/** Opens the first message of HPKE's base mode: RFC 9180, sections 4.1 and 5.1. @param {SubjectKeys} keys @param {Bytes} box */
export async function openBox(keys, box) {
  const anotherKey = new ProofpressError("denied", "the subscription is for another key than this subject's");
  if (box.length === 0) throw anotherKey;
  const enc = box.subarray(0, 32);
  const extracted = await labeledExtract(KEM_SUITE, NO_SALT, "eae_prk", await x25519(keys.opening, enc));
  const shared = await labeledExpand(KEM_SUITE, extracted, "shared_secret", concat([enc, keys.openingPublic]), 32);
  const context = concat([
    Uint8Array.of(0),
    await labeledExtract(HPKE_SUITE, NO_SALT, "psk_id_hash", ""),
    await labeledExtract(HPKE_SUITE, NO_SALT, "info_hash", "proofpress 1 Box"),
  ]);
  const secret = await labeledExtract(HPKE_SUITE, shared, "secret", "");
  const key = await labeledExpand(HPKE_SUITE, secret, "key", context, 32);
  const nonce = await labeledExpand(HPKE_SUITE, secret, "base_nonce", context, 12);
  return decrypt(key, nonce, box.subarray(32)).catch(() => Promise.reject(anotherKey));
}

/**
 * Moves a shelf's key on to the lock's generation, and gives the reference to the shelf's first blob.
 * @param {[generation: number, key: Bytes]} shelfKey @param {[generation: number, bytes: Bytes]} lock
 * @returns {Promise<Reference>}
 */
export async function openLock([generation, key], [lockGeneration, bytes]) {
  for (; generation < lockGeneration; generation++) key = await sha256("proofpress 1 ShelfKey\0", key);
  const opened = await decrypt(key, bytes.subarray(0, 12), bytes.subarray(12));
  ensure(opened.length === 68, "a shelf's lock is malformed");
  return [opened.subarray(0, 32), opened.subarray(32, 64), uint32At(opened, 64)];
}
