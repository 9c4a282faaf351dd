// The notation of docs/format.md.

import { ensure } from "./errors.js";

/** @typedef {Uint8Array<ArrayBuffer>} Bytes */

const ENCODER = new TextEncoder();
const DECODER = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** @param {Bytes} bytes */
export const toText = (bytes) => DECODER.decode(bytes);

/** @param {Bytes} bytes */
export const toHex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

/** @param {string} digits */
export const fromHex = (digits) => Uint8Array.from(digits.match(/../g) ?? [], (pair) => Number.parseInt(pair, 16));

/** @param {Bytes} bytes */
export const toBase64 = (bytes) => btoa(String.fromCharCode(...bytes)).replaceAll("=", "");

/** Refuses any other length, and any other spelling of the same bytes. @param {string} text @param {number} length */
export function fromBase64(text, length) {
  ensure(text.length === Math.ceil((length * 4) / 3) && /^[A-Za-z0-9+/]*$/.test(text), "a key or digest is malformed");
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  ensure(toBase64(bytes) === text, "a key or digest is malformed");
  return bytes;
}

/** Joins bytes, and texts in UTF-8. @param {(Bytes | string)[]} parts */
export function concat(parts) {
  const pieces = parts.map((part) => (typeof part === "string" ? ENCODER.encode(part) : part));
  const whole = new Uint8Array(pieces.reduce((sum, piece) => sum + piece.length, 0));
  let offset = 0;
  for (const piece of pieces) {
    whole.set(piece, offset);
    offset += piece.length;
  }
  return whole;
}

/** @param {(Bytes | string)[]} parts */
export const sha256 = async (...parts) => new Uint8Array(await crypto.subtle.digest("SHA-256", concat(parts)));

/** The first 16 bytes of a hash, in hexadecimal. @param {(Bytes | string)[]} parts */
export const shortHash = async (...parts) => toHex((await sha256(...parts)).subarray(0, 16));

/** @param {Bytes} bytes @param {number} offset */
export const uint32At = (bytes, offset) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length).getUint32(offset);

/** What stands between a length of four bytes and the padding. @param {Bytes} bytes */
export function unpadded(bytes) {
  const end = 4 + uint32At(bytes, 0);
  ensure(end <= bytes.length, "a payload is cut short");
  return bytes.subarray(4, end);
}

/**
 * Reads a stream to its end, or gives null as soon as it passes the limit.
 * @param {ReadableStream<Bytes>} stream @param {number} limit
 */
export async function readAtMost(stream, limit) {
  const reader = stream.getReader();
  let [buffer, length] = [new Uint8Array(0), 0];
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const end = length + chunk.value.length;
    if (end > limit) {
      await reader.cancel();
      return null;
    }
    // One buffer that doubles, since a list of one-byte chunks would take a hundred times the limit.
    if (end > buffer.length) buffer = concat([buffer, new Uint8Array(end)]);
    buffer.set(chunk.value, length);
    length = end;
  }
  return buffer.subarray(0, length);
}
