// Parses a verified view into nodes that mean nothing to the browser.

import { ProofpressError } from "../errors.js";

const XHTML = "http://www.w3.org/1999/xhtml";
const FIREFOX_ERRORS = "http://www.mozilla.org/newlayout/xml/parsererror.xml";
const ACTIVE_NAMESPACES = [XHTML, FIREFOX_ERRORS, "http://www.w3.org/2000/svg", "http://www.w3.org/1998/Math/MathML"];
const MARKUP = /<!--.*?-->|<\?.*?\?>|<!\[CDATA\[.*?\]\]>|(<[^">]*(?:"[^"]*"[^">]*)*>)/gs;
const DECLARATION = /( xmlns(?::[^=]+)?=")([^"]*)"/g;

// The page's policy lets no string become markup, but for this one use.
const inertXml = Reflect.get(globalThis, "trustedTypes")?.createPolicy("inert-xml", { createHTML: String });

/**
 * Renames the namespaces whose elements have behaviour. Even in a document that is never shown, XHTML's `template`
 * hides its children, and a `form`'s fields shadow the properties by which the outline reads it.
 * @param {string} xml
 */
function disarmed(xml) {
  if (!ACTIVE_NAMESPACES.some((uri) => xml.includes(uri))) return xml;
  /** @param {string} declaration @param {string} start @param {string} uri */
  const renamed = (declaration, start, uri) =>
    ACTIVE_NAMESPACES.includes(uri) ? `${start}inert:${uri}"` : declaration;
  return xml.replace(MARKUP, (markup, tag) => (tag ? markup.replace(DECLARATION, renamed) : markup));
}

/** @param {string} xml */
export function parseView(xml) {
  const inert = disarmed(xml);
  const view = new DOMParser().parseFromString(inertXml?.createHTML(inert) ?? inert, "application/xml");
  // A parser that gives up keeps what it has, and adds this element. Part of a view must not pass for the whole.
  if ([XHTML, FIREFOX_ERRORS].some((uri) => view.getElementsByTagNameNS(uri, "parsererror").length > 0)) {
    throw new ProofpressError("unsupported", "the document is verified, but this browser's XML parser cannot read it");
  }
  return view;
}
