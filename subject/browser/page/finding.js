// Search and XPath on a verified view. Both run in the browser, so no server learns what was sought.

import { pause } from "./dom.js";
import { attributesOf, hasWords, isHeading, labelOf, tableRows } from "./shape.js";

const SLICE_MILLISECONDS = 10;

/** Matches some words in any letter case and with any spacing, as one group. @param {string} words */
export function patternFor(words) {
  const escaped = words.trim().replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  return new RegExp(`(${escaped.replace(/\s+/g, "\\s+")})`, "i");
}

/**
 * The elements whose label, text or attributes match. It pauses often, and gives up once it is not wanted.
 * @param {Document} view @param {RegExp} pattern @param {() => boolean} isWanted
 */
export async function search(view, pattern, isWanted) {
  const walker = view.createTreeWalker(view.documentElement, NodeFilter.SHOW_ELEMENT | NodeFilter.SHOW_TEXT);
  const labelMatches = remembered((/** @type {string} */ name) => pattern.test(labelOf(name)) || pattern.test(name));
  const [isProse, isTable] = [remembered(hasWords), remembered(tableRows)];

  /** A match is shown with the passage, the section or the table that gives it its sense. @param {Element} element */
  function inContext(element) {
    const table = element.closest("table");
    if (table && isTable(table)) return table;
    const parent = element.parentElement;
    return parent && (isProse(parent) || (isHeading(element) && parent.parentElement)) ? parent : element;
  }

  /** @type {Set<Element>} */
  const found = new Set();
  let pauseAt = performance.now() + SLICE_MILLISECONDS;
  for (let node = /** @type {Node | null} */ (walker.currentNode); node && isWanted(); node = walker.nextNode()) {
    if (node instanceof Element) {
      if (labelMatches(node.localName)) found.add(node);
      else if (attributesOf(node).some(({ value }) => pattern.test(value))) found.add(node);
    } else if (node.parentElement && pattern.test(node.nodeValue ?? "")) found.add(inContext(node.parentElement));
    if (performance.now() > pauseAt) {
      await pause();
      pauseAt = performance.now() + SLICE_MILLISECONDS;
    }
  }
  return [...found];
}

/** @template Key, Value @param {(key: Key) => Value} work @returns {(key: Key) => Value} */
function remembered(work) {
  const known = new Map();
  return (key) => (known.has(key) ? known : known.set(key, work(key))).get(key);
}

/** XPath 1.0, with the root's prefixes. Throws if the query is not valid. @param {Document} view @param {string} query */
export function evaluate(view, query) {
  const result = view.evaluate(inAnyNamespace(query), view, view.documentElement);
  if (result.resultType === XPathResult.NUMBER_TYPE) return String(result.numberValue);
  if (result.resultType === XPathResult.STRING_TYPE) return result.stringValue;
  if (result.resultType === XPathResult.BOOLEAN_TYPE) return String(result.booleanValue);
  const nodes = [];
  for (let node = result.iterateNext(); node; node = result.iterateNext()) nodes.push(node);
  return nodes;
}

const XPATH_TOKEN = /"[^"]*"|'[^']*'|[\d.]+|::|([\p{L}_][\p{L}\p{M}\p{N}_.-]*)(:(?:\*|[\p{L}\p{M}\p{N}_.-]+))?|\S/gu;

/**
 * Lets an element's name without a prefix match in any namespace, since the box has no way to declare one.
 * Names are told from operators as in section 3.7 of XPath 1.0.
 * @param {string} query
 */
function inAnyNamespace(query) {
  let afterOperand = false;
  return query.replace(XPATH_TOKEN, (token, name, prefixed, offset) => {
    const isOperator = afterOperand && (Boolean(name) || token === "*");
    afterOperand = !isOperator && (Boolean(name) || /^["'\d.*)\]]/.test(token));
    const isFunctionOrAxis = /^\s*(\(|::)/.test(query.slice(offset + token.length));
    const isOtherName = /(@|\$|(attribute|namespace)\s*::)\s*$/.test(query.slice(0, offset));
    return name && !prefixed && !isOperator && !isFunctionOrAxis && !isOtherName ? `*[local-name()='${name}']` : token;
  });
}
