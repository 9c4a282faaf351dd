// Writes out an edition's pages as XML.

/** @import { Tree } from "./tree.js" */
import { ensure } from "./errors.js";
import { quoted } from "./statements.js";
import { BRANCH, RECORD } from "./tree.js";

/** What an item adds to the start tag of the element around it, and to its content. @typedef {{ attributes: string, content: string }} Written */

/** @param {Tree} edition */
export async function viewOf(edition) {
  const [_sign, [_marks, firstPage]] = edition.header;
  return (await writePage(edition, firstPage, "")).content;
}

/** @param {Tree} edition @param {number} id @param {string} inherited The default namespace. @returns {Promise<Written>} */
async function writePage(edition, id, inherited) {
  const page = await edition.page(id);
  if (page[0] === RECORD) return writeItem(page[3], inherited);
  const [kind, children, _salts, tag] = page;
  ensure(kind === BRANCH, "an edition has a page of an unknown kind");
  const inner = tag ? defaultNamespace(tag, inherited) : inherited;
  const inside = joined(await Promise.all(children.map((child) => writePage(edition, child, inner))));
  return tag ? writeElement(tag, inherited, inside) : inside;
}

/** @param {any[]} item @param {string} inherited @returns {Written} */
function writeItem([kind, _marks, ...fields], inherited) {
  /** @param {any[][]} items @param {string} namespace */
  const writeAll = (items, namespace) => joined(items.map((item) => writeItem(item, namespace)));
  if (kind === "g") return writeAll(fields[0], inherited);
  if (kind === "e") return writeElement(fields, inherited, writeAll(fields[4], defaultNamespace(fields, inherited)));
  if (kind === "a") return { attributes: ` ${fields[0]}=${quoted(fields[2])}`, content: "" };
  ensure(["r", "t", "c", "p"].includes(kind), "an edition has an item of an unknown kind");
  return { attributes: "", content: fields[0] };
}

/** @param {any[]} tag @param {string} inherited @returns {string} */
function defaultNamespace([name, namespace, declared], inherited) {
  return declared ?? (name.includes(":") ? inherited : namespace);
}

/** @param {any[]} tag @param {string} inherited @param {Written} inside */
function writeElement(tag, inherited, inside) {
  const [name, _namespace, _declared, declarations] = tag;
  const own = defaultNamespace(tag, inherited);
  const xmlns = own === inherited ? "" : ` xmlns=${quoted(own)}`;
  return { attributes: "", content: `<${name}${xmlns}${declarations}${inside.attributes}>${inside.content}</${name}>` };
}

/** @param {Written[]} parts */
function joined(parts) {
  const whole = { attributes: "", content: "" };
  for (const part of parts) {
    whole.attributes += part.attributes;
    whole.content += part.content;
  }
  return whole;
}
