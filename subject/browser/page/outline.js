// Draws a view as an outline of labels and values. A folded group is drawn only when it is opened.
// No node of the view enters the page: only its names and values do, as text.

/** @import { Part } from "./shape.js" */
import { appendPaged, button, make } from "./dom.js";
import {
  attributesOf,
  childrenOf,
  hasWords,
  headingsOf,
  isAllTechnical,
  isParagraph,
  isRemark,
  isTechnical,
  labelOf,
  mainAttribute,
  partsOf,
  previewOf,
  sizeOf,
  squeezed,
  tableRows,
} from "./shape.js";

const CLIP_CHARACTERS = 3000;
const LONG_CHARACTERS = 80;
const SMALL_ELEMENTS = 12;
const FEW_PARTS = 30;
const OPEN_LEVELS = 5;
const INLINE_LEVELS = 8;
const JOINED_LABELS = 3;
/** @type {Map<string, "i" | "b" | "sup" | "sub" | "del">} */
const INLINE_STYLES = new Map([
  ["i", "i"],
  ["em", "i"],
  ["italic", "i"],
  ["b", "b"],
  ["strong", "b"],
  ["bold", "b"],
  ["sup", "sup"],
  ["sub", "sub"],
  ["del", "del"],
  ["strike", "del"],
  ["deletedText", "del"],
]);

export class Outline {
  #sought;

  /** @param {RegExp | null} sought What to highlight, as one capturing group. */
  constructor(sought = null) {
    this.#sought = sought;
  }

  /** A whole view, whose root needs no fold. @param {Document} view */
  whole(view) {
    const root = view.documentElement;
    const { title, rest } = titled(partsOf(root));
    const label = labelOf(root.localName);
    const heading = make("h2", {}, title && make("span", { className: "label" }, `${label} `), title || label);
    const inside = this.#inside([view, root], root, rest, OPEN_LEVELS);
    return make("div", { className: "outline" }, heading, make("div", {}, ...inside.children));
  }

  /** @param {Node | Node[]} part @param {number} levels How many may start open, this one among them. @returns {HTMLElement} */
  row(part, levels) {
    if (part instanceof Element) return this.#element(part, levels);
    if (part instanceof Attr) return this.#field(labelOf(part.localName), this.#text(part.value));
    const passage = make("div", { className: "passage", dir: "auto" });
    if (Array.isArray(part)) passage.append(this.#inline(part));
    else if (isRemark(part))
      passage.append(part instanceof Comment ? "Comment: " : `Instruction ${part.target}: `, this.#text(part.data));
    else passage.append(this.#text(part.nodeValue ?? ""));
    return passage;
  }

  /** @param {Element} element @param {number} levels */
  #element(element, levels) {
    // A wrapper that only holds one element shares that element's row.
    const chain = [element];
    let parts = partsOf(element);
    while (parts.length === 1 && parts[0] instanceof Element && chain.length < JOINED_LABELS) {
      if (attributesOf(element).length > 0 || tableRows(element)) break;
      element = parts[0];
      chain.push(element);
      parts = partsOf(element);
    }
    const labels = chain.filter((each) => !isParagraph(each)).map((each) => labelOf(each.localName));
    const label = labels.join(" › ");
    const [rows, attributes, [first]] = [tableRows(element), attributesOf(element), parts];
    if (rows) return this.#table(label, rows);
    if (parts.length === 1 && Array.isArray(first)) {
      const field = this.#field(label, this.#inline(first), this.#attributes(attributes), this.#remarks(chain));
      field.classList.toggle("long", element.textContent.length > LONG_CHARACTERS);
      return field;
    }
    const named = label || labelOf(element.localName);
    if (parts.length > 0) return this.#group(named, chain, element, parts, levels);
    const main = mainAttribute(element);
    const others = this.#attributes(attributes.filter((each) => each !== main));
    const field = this.#field(named, main && this.#text(main.value), others, this.#remarks(chain));
    field.classList.toggle("technical", !main && isAllTechnical(element));
    return field;
  }

  /** @param {string} label @param {Node | null | undefined} value @param {(Node | null)[]} beneath */
  #field(label, value, ...beneath) {
    const shown = make("div", {}, value && make("div", { className: "value", dir: "auto" }, value), ...beneath);
    if (!label) return make("div", { className: "passage" }, shown);
    const name = make("span", { className: "label" }, this.#text(label));
    return make("div", { className: value ? "field" : "field minor" }, name, " ", shown);
  }

  /** @param {string} label @param {Node[]} chain @param {Element} element @param {Part[]} parts @param {number} levels */
  #group(label, chain, element, parts, levels) {
    const { title, rest } = titled(parts);
    const name = make("span", { className: "name", dir: "auto" }, this.#text(title || label));
    const aside = title
      ? make("span", { className: "label" }, labelOf(element.localName))
      : make("span", { className: "preview", dir: "auto" }, previewOf(element));
    const group = make("details", { open: levels > 0 }, make("summary", {}, name, " ", aside));
    const draw = (/** @type {number} */ below) => {
      group.ontoggle = null;
      group.append(this.#inside(chain, element, rest, below));
    };
    if (group.open) draw(levels - 1);
    else group.ontoggle = () => draw(OPEN_LEVELS);
    return group;
  }

  /**
   * Prose starts open, and so does a child that is most of its parent, or is small and one of a few.
   * @param {Node[]} chain @param {Element} element @param {Part[]} parts @param {number} levels
   */
  #inside(chain, element, parts, levels) {
    const most = (sizeOf(element) * 2) / 3;
    /** @param {Element} child */
    const startsOpen = (child) => {
      const size = sizeOf(child);
      return size > most || (parts.length <= FEW_PARTS && (size <= SMALL_ELEMENTS || isParagraph(child)));
    };
    const rows = make("div");
    appendPaged(rows, parts, (part) => this.row(part, part instanceof Element && startsOpen(part) ? levels : 0));
    return make("div", { className: "inside" }, this.#attributes(attributesOf(element)), rows, this.#remarks(chain));
  }

  /** @param {Attr[]} attributes */
  #attributes(attributes) {
    if (attributes.length === 0) return null;
    const list = make("div", { className: "attributes" });
    appendPaged(list, attributes, (attribute) => {
      const [className, value] = [isTechnical(attribute) ? "technical" : "", this.#text(attribute.value)];
      return make("span", { className }, `${labelOf(attribute.localName)}: `, make("bdi", {}, value), " ");
    });
    return list;
  }

  /** The comments and instructions in the elements that share a row. @param {Node[]} chain */
  #remarks(chain) {
    const remarks = chain.flatMap(childrenOf).filter(isRemark);
    if (remarks.length === 0) return null;
    const list = make("div", { className: "remarks technical" });
    appendPaged(list, remarks, (remark) => this.row(remark, 0));
    return list;
  }

  /** @param {string} label @param {Element[]} rows */
  #table(label, rows) {
    /** @param {Element} cell @param {string} name */
    const span = (cell, name) => Number(/^[1-9][0-9]?$/.exec(cell.getAttribute(name) ?? "") ?? 1);
    /** @param {Element} cell */
    const drawCell = (cell) =>
      make(
        cell.localName === "th" ? "th" : "td",
        { colSpan: span(cell, "colspan"), rowSpan: span(cell, "rowspan") },
        this.#inline(childrenOf(cell)),
      );
    const body = make("tbody", {}, ...rows.map((row) => make("tr", {}, ...Array.from(row.children, drawCell))));
    return make("div", { className: "table", tabIndex: 0, role: "group", ariaLabel: label }, make("table", {}, body));
  }

  /** @param {Node[]} nodes */
  #inline(nodes, depth = 0) {
    const passage = new DocumentFragment();
    for (const node of nodes) {
      if (node instanceof Text) passage.append(this.#text(node.data));
      if (!(node instanceof Element)) continue;
      const inside = depth < INLINE_LEVELS ? this.#inline(childrenOf(node), depth + 1) : this.#text(node.textContent);
      const isLine = ["br", "item", "li"].includes(node.localName) || (depth === 0 && isBlock(node));
      const name = INLINE_STYLES.get(node.localName) ?? "span";
      passage.append(make(name, { title: labelOf(node.localName), className: isLine ? "line" : "" }, inside));
    }
    return passage;
  }

  /** @param {string} text @returns {Node} */
  #text(text, limit = CLIP_CHARACTERS) {
    if (text === "RESTRICTED") return make("span", { className: "restricted" }, text);
    const shown = text.slice(0, limit);
    const pieces = this.#sought ? shown.split(this.#sought) : [shown];
    const fragment = new DocumentFragment();
    for (const [i, piece] of pieces.entries()) fragment.append(i % 2 ? make("mark", {}, piece) : piece);
    if (text.length > limit) {
      const showMore = () => more.replaceWith(this.#text(text.slice(limit), 10 * CLIP_CHARACTERS));
      const more = button(
        `Show more (${(text.length - limit).toLocaleString("en")} characters left)`,
        showMore,
        "more",
      );
      fragment.append(more);
    }
    return fragment;
  }
}

/** Among siblings with no words between them, each takes a line. @param {Element} element */
const isBlock = (element) => element.parentNode !== null && !hasWords(element.parentNode);

/** @param {Part[]} parts */
function titled(parts) {
  const headings = headingsOf(parts);
  const title = headings.map((each) => squeezed(each.textContent)).join(" ");
  return { title, rest: parts.filter((part) => !headings.some((each) => each === part)) };
}
