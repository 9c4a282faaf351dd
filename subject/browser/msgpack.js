// As much of MessagePack as a site uses. It is given only bytes whose hash the owner has signed.

/** @import { Bytes } from "./bytes.js" */
import { toText } from "./bytes.js";
import { ensure } from "./errors.js";

/** An extension's value is given as null, since no reader needs one. @param {Bytes} bytes @returns {any} */
export function unpack(bytes) {
  let offset = 0;

  /** @param {number} length */
  function take(length) {
    offset += length;
    ensure(offset <= bytes.length, "a blob is cut short");
    return bytes.subarray(offset - length, offset);
  }

  /** @param {number} length */
  const unsigned = (length) => take(length).reduce((sum, byte) => sum * 256 + byte, 0);

  /** @param {number} length */
  const signed = (length) => take(length).reduce((sum, byte, i) => sum * 256 + (i ? byte : (byte << 24) >> 24), 0);

  /** @param {number} length */
  function list(length) {
    const values = [];
    while (values.length < length) values.push(value());
    return values;
  }

  /** @param {number} length */
  function extension(length) {
    take(1 + length);
    return null;
  }

  /** @returns {unknown} */
  function value() {
    const type = unsigned(1);
    if (type <= 0x7f) return type;
    if (type >= 0xe0) return type - 256;
    if (type >= 0x90 && type <= 0x9f) return list(type - 0x90);
    if (type >= 0xa0 && type <= 0xbf) return toText(take(type - 0xa0));
    if (type === 0xc0) return null;
    if (type === 0xc2 || type === 0xc3) return type === 0xc3;
    if (type >= 0xc4 && type <= 0xc6) return take(unsigned(1 << (type - 0xc4)));
    if (type >= 0xc7 && type <= 0xc9) return extension(unsigned(1 << (type - 0xc7)));
    if (type >= 0xcc && type <= 0xcf) return unsigned(1 << (type - 0xcc));
    if (type >= 0xd0 && type <= 0xd3) return signed(1 << (type - 0xd0));
    if (type >= 0xd4 && type <= 0xd8) return extension(1 << (type - 0xd4));
    if (type >= 0xd9 && type <= 0xdb) return toText(take(unsigned(1 << (type - 0xd9))));
    ensure(type === 0xdc || type === 0xdd, "a blob holds a map or a float");
    return list(unsigned(2 << (type - 0xdc)));
  }

  const result = value();
  ensure(offset === bytes.length, "a blob has bytes after its payload");
  return result;
}
