// Decides how XML reads: what is a label, a passage, a heading or a table. It knows no vocabulary but a few common names.
// subject/outline.py has the same rules for the report, and a test holds the two alike.

/** A part of an element is a child that gets a row, or a passage: text with the small elements that stand in it. @typedef {Element | Node[]} Part */

const HEADINGS = ["num", "heading", "title", "head", "caption"];
const PARAGRAPHS = ["p", "para", "paragraph", "content", "chapeau", "text", "i"];
const MAIN_ATTRIBUTES = ["displayName", "value"];
const TECHNICAL_ELEMENTS = ["templateId", "typeId", "realmCode"];
const TECHNICAL_NAME =
  /^(class|style|styleCode|styleType|schemaLocation|codeSystem.*|(class|type|determiner)Code|list(Agency)?ID)$/;
const OID_OR_UUID = /^([0-2]([.][0-9]+){4,}|(id|ID)?[0-9A-Fa-f]{8}(-?[0-9A-Fa-f]{4}){3}-?[0-9A-Fa-f]{12})$/;
const INLINE_ELEMENTS = 4;
const PASSAGE_NODES = 200;
const HEADING_CHARACTERS = 100;
const PREVIEW_CHARACTERS = 90;
const PREVIEW_ELEMENTS = 60;
const TABLE_ELEMENTS = 2000;

/** `birthTime` and `birth_time` read as "Birth time", and `UBLVersionID` as "UBL version ID". @param {string} name */
export function labelOf(name) {
  const words = name.replace(/([a-z0-9])(?=[A-Z])|([A-Z])(?=[A-Z][a-z]{2})/g, "$& ").split(/[ _-]+/);
  const label =
    words
      .map((word) => (/^[A-Z][a-z]+$/.test(word) ? word.toLowerCase() : word))
      .join(" ")
      .trim() || name;
  return label.replace(/^[a-z]/, (first) => first.toUpperCase());
}

/** @param {string | null} text */
export const squeezed = (text) => (text ?? "").replace(/[ \t\r\n]+/g, " ").replace(/^ | $/g, "");

/** @param {Node} node */
export const childrenOf = (node) => Array.from(node.childNodes);

/** How many elements are beneath one. @param {Element} element */
export const sizeOf = (element) => (element.firstElementChild ? element.getElementsByTagName("*").length : 0);

/** @param {Element} element */
export function attributesOf(element) {
  return Array.from(element.attributes).filter((each) => each.namespaceURI !== "http://www.w3.org/2000/xmlns/");
}

/** What stands for the value of an element that has no text. @param {Element} element */
export function mainAttribute(element) {
  return MAIN_ATTRIBUTES.map((name) => element.getAttributeNode(name)).find((attribute) => attribute?.value);
}

/** What is meant for programs shows only on request. @param {Attr} attribute */
export const isTechnical = ({ localName, value }) => TECHNICAL_NAME.test(localName) || OID_OR_UUID.test(value);

/** @param {Element} empty An element with no content. */
export function isAllTechnical(empty) {
  const attributes = attributesOf(empty);
  return TECHNICAL_ELEMENTS.includes(empty.localName) || (attributes.length > 0 && attributes.every(isTechnical));
}

/** @param {Node} node @returns {node is Comment | ProcessingInstruction} */
export const isRemark = (node) => node instanceof Comment || node instanceof ProcessingInstruction;

/** @param {Node} node */
const isWords = (node) => node instanceof Text && /[^ \t\r\n]/.test(node.data);

/** @param {Node} node */
export const hasWords = (node) => childrenOf(node).some(isWords);

/** @param {Element} element */
export const isParagraph = (element) => PARAGRAPHS.includes(element.localName);

/** An empty element with attributes would vanish in a passage. @param {Node} node */
function fitsInPassage(node) {
  if (!(node instanceof Element)) return true;
  return sizeOf(node) <= INLINE_ELEMENTS && (node.hasChildNodes() || attributesOf(node).length === 0);
}

/** @param {Node} parent @returns {Part[]} */
export function partsOf(parent) {
  const children = childrenOf(parent).filter((child) => !isRemark(child));
  if (!children.some(isWords)) return children.filter((child) => child instanceof Element);
  /** @type {Part[]} */
  const parts = [];
  for (const child of children) {
    const last = parts.at(-1);
    if (!fitsInPassage(child)) parts.push(/** @type {Part} */ (child));
    else if (Array.isArray(last) && last.length < PASSAGE_NODES) last.push(child);
    else if (child instanceof Element || isWords(child)) parts.push([child]);
  }
  return parts;
}

/** @param {Part} part @returns {part is Element} */
export function isHeading(part) {
  if (!(part instanceof Element && HEADINGS.includes(part.localName) && sizeOf(part) <= INLINE_ELEMENTS)) return false;
  const { length } = squeezed(part.textContent);
  return length > 0 && length <= HEADING_CHARACTERS;
}

/** The first number and title among some parts, unless nothing else would be left. @param {Part[]} parts */
export function headingsOf(parts) {
  const headings = parts.slice(0, 8).filter(isHeading).slice(0, 2);
  return headings.length < parts.length ? headings : [];
}

/** A name and the first few values beneath an element, by which to know it while it is folded. @param {Element} element */
export function previewOf(element) {
  const [words, values] = [new Set(), new Set()];
  let [name, rest] = [/** @type {Element | null} */ (null), PREVIEW_ELEMENTS];
  const walker = element.ownerDocument.createTreeWalker(element, NodeFilter.SHOW_ELEMENT);
  for (let each = element; each && rest > 0; each = /** @type {Element} */ (walker.nextNode()), rest--) {
    if (each.localName.toLowerCase() === "name") name ??= each;
    if (name?.contains(each)) continue;
    const text = each.firstChild instanceof Text ? each.firstChild.data.slice(0, 1000) : "";
    const word = squeezed(text) || squeezed(each.getAttribute("displayName"));
    if (word) words.add(word);
    else if (words.size === 0) values.add(squeezed((mainAttribute(each) ?? attributesOf(each)[0])?.value ?? ""));
  }
  const named = name
    ? squeezed(
        childrenOf(name)
          .map((child) => (isRemark(child) ? "" : child.textContent))
          .join(" "),
      )
    : "";
  const preview = [named, ...(named || words.size ? words : values)].filter(Boolean).join(" · ");
  const characters = Array.from(preview.slice(0, 1000));
  return characters.slice(0, PREVIEW_CHARACTERS).join("") + (characters.length > PREVIEW_CHARACTERS ? "…" : "");
}

/** The rows of a table as HTML would write it, if it is small and holds nothing but cells. @param {Element} element */
export function tableRows(element) {
  if (element.localName !== "table" || sizeOf(element) > TABLE_ELEMENTS) return null;
  /** @param {Element} each @param {string[]} names */
  const holdsOnly = (each, names) =>
    !hasWords(each) && Array.from(each.children).every((child) => names.includes(child.localName));
  const sections = ["thead", "tbody", "tfoot"];
  if (!holdsOnly(element, [...sections, "tr", "col", "colgroup"])) return null;
  const children = Array.from(element.children).filter((child) => !child.localName.startsWith("col"));
  if (!children.every((child) => child.localName === "tr" || holdsOnly(child, ["tr"]))) return null;
  const rows = children.flatMap((child) => (child.localName === "tr" ? [child] : Array.from(child.children)));
  return rows.length > 0 && rows.every((row) => holdsOnly(row, ["td", "th"])) ? rows : null;
}
