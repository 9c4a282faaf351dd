// Reads the owner's messages, and checks the signatures on statements.
// The parser takes only the plain XML that an owner writes, in time and memory that are linear in its length.

import { concat, fromBase64 } from "./bytes.js";
import { ensure } from "./errors.js";

/** @typedef {{ name: string, attributes: Map<string, string>, children: Tag[], xml: string }} Tag */

const CONFIGURATION_FIELDS = /** @type {const} */ ([
  "subject",
  "subject_key",
  "token",
  "rules",
  "shelves",
  "serial",
  "issued",
]);
const FIELDS = /** @type {const} */ ({
  Configuration: CONFIGURATION_FIELDS,
  Rotation: ["old", "new", "sequence", "issued"],
  SiteCheckpoint: ["sequence", "serial", "issued", "expires", "directory", "top"],
  SiteConfiguration: CONFIGURATION_FIELDS,
  SiteSign: ["document", "version", "policy", "content", "structure", "users"],
});

/**
 * @template {keyof typeof FIELDS} Name
 * @typedef {Record<(typeof FIELDS)[Name][number] | "key" | "signature", string>} Statement
 */

/** @type {Record<string, string>} */
const ESCAPES = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;" };
const UNESCAPES = new Map(Object.entries(ESCAPES).map(([character, escaped]) => [escaped, character]));

/** @param {string} value */
export const quoted = (value) => `"${value.replace(/[&<"\t\n\r]/g, (character) => ESCAPES[character] ?? "")}"`;

/** @param {string} value */
function unescaped(value) {
  return value.replace(/&[#\w]*;?/g, (escaped) => {
    const character = UNESCAPES.get(escaped);
    ensure(character, "a message has an unknown escape");
    return character;
  });
}

/** @param {string} xml @returns {Tag} */
export function parseTag(xml) {
  let offset = 0;

  /** @param {RegExp} sticky */
  function match(sticky) {
    sticky.lastIndex = offset;
    const found = sticky.exec(xml);
    if (found) offset = sticky.lastIndex;
    return found;
  }

  /** @param {number} depth @returns {Tag} */
  function tag(depth) {
    const [start, name] = [offset, match(/<(\w{1,32})/y)?.[1]];
    ensure(name && depth < 3, "a message is not the XML that an owner writes");
    const [attributes, children] = [new Map(), /** @type {Tag[]} */ ([])];
    const attribute = / (\w{1,32})="([^"<\t\n\r]*)"/y;
    for (let found = match(attribute); found; found = match(attribute)) {
      ensure(!attributes.has(found[1]) && attributes.size < 32, "a message repeats an attribute, or has too many");
      attributes.set(found[1], unescaped(found[2] ?? ""));
    }
    if (!match(/\/>/y)) {
      ensure(match(/>[ \t\r\n]*/y), "a message is not the XML that an owner writes");
      while (!xml.startsWith("</", offset)) children.push(tag(depth + 1));
      ensure(match(/<\/(\w+)>/y)?.[1] === name, "a message's tags do not match");
    }
    const text = xml.slice(start, offset);
    match(/[ \t\r\n]*/y);
    return { name, attributes, children, xml: text };
  }

  const root = tag(0);
  ensure(offset === xml.length, "a message goes on after its end");
  return root;
}

/** Gives the two parts of a message: a key chain and a statement. @param {string} xml @param {string} name */
export function openMessage(xml, name) {
  const { name: found, attributes, children } = parseTag(xml);
  const [keys, statement] = children;
  ensure(found === name && attributes.get("xmlns") === "urn:proofpress", `the message is not a ${name}`);
  ensure(attributes.get("format") === "1", "the message is in a format that this reader does not know");
  ensure(attributes.get("algorithms") === "SHA-256 Ed25519", "the message uses other algorithms");
  ensure(keys && statement && children.length === 2, `a ${name} must hold two elements`);
  return { keys, statement };
}

/**
 * A statement's fields, with no check of its signature.
 * @template {keyof typeof FIELDS} Name @param {Name} name @param {Tag} tag @returns {Statement<Name>}
 */
export function fieldsOf(name, tag) {
  const expected = [...FIELDS[name], "key", "signature"];
  const exact = tag.attributes.size === expected.length && expected.every((field) => tag.attributes.has(field));
  ensure(tag.name === name && exact && tag.children.length === 0, `a ${name} is missing or malformed`);
  return /** @type {Statement<Name>} */ (Object.fromEntries(tag.attributes));
}

/** What a statement's key signs. @param {string} name @param {string[]} values @param {string} key */
export const signedBytes = (name, values, key) => concat([[`proofpress 1 ${name}`, ...values, key].join("\0")]);

/**
 * A statement that its own `key` has signed. Whether to trust that key is for the caller to decide.
 * @template {keyof typeof FIELDS} Name @param {Name} name @param {Tag} tag
 */
export async function checkStatement(name, tag) {
  const statement = fieldsOf(name, tag);
  const message = signedBytes(
    name,
    FIELDS[name].map((field) => tag.attributes.get(field) ?? ""),
    statement.key,
  );
  const key = await crypto.subtle.importKey("raw", fromBase64(statement.key, 32), "Ed25519", false, ["verify"]);
  const holds = await crypto.subtle.verify("Ed25519", key, fromBase64(statement.signature, 64), message);
  ensure(holds, `the signature on a ${name} is not valid`);
  return statement;
}

/** @param {string} digits */
export function toNumber(digits) {
  ensure(/^\d{1,18}$/.test(digits) && Number.isSafeInteger(Number(digits)), "a number is malformed");
  return Number(digits);
}
