// The screen of one verified document: its outline, search, XPath and download.

import { appendPaged, button, counted, make, pause } from "./dom.js";
import { evaluate, patternFor, search } from "./finding.js";
import { Outline } from "./outline.js";
import { isHeading, labelOf, squeezed } from "./shape.js";

const TYPING_MILLISECONDS = 200;

/** @param {string} id @param {string} xml @param {Document} view */
export function documentScreen(id, xml, view) {
  const whole = new Outline().whole(view);
  const status = make("p", { className: "status", role: "status" });
  const results = make("div", { className: "outline results", hidden: true });
  const words = make("input", {
    type: "search",
    id: "search",
    placeholder: "Search",
    ariaLabel: "Search this document",
    autocomplete: "off",
    spellcheck: false,
  });
  const query = make("input", {
    id: "xpath",
    placeholder: "//name",
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: false,
  });

  /** With no nodes, the whole outline comes back as it was left. @param {string} message @param {Node[]} [nodes] */
  function showFound(message, nodes, outline = new Outline()) {
    status.textContent = message;
    [whole.hidden, results.hidden] = [Boolean(nodes), !nodes?.length];
    results.replaceChildren();
    if (nodes) appendPaged(results, nodes, (node) => resultRow(node, outline, nodes.length));
  }

  async function onWords() {
    const typed = words.value;
    const isWanted = () => words.value === typed;
    query.value = "";
    if (!typed.trim()) return showFound("");
    await pause(TYPING_MILLISECONDS);
    const pattern = patternFor(typed);
    const found = await search(view, pattern, isWanted);
    if (isWanted()) showFound(counted(found.length, "match", "matches"), found, new Outline(pattern));
  }

  /** @param {Event} event */
  function onQuery(event) {
    event.preventDefault();
    words.value = "";
    if (!query.value.trim()) return showFound("");
    try {
      const result = evaluate(view, query.value);
      if (typeof result === "string") showFound(`Result: ${result || "an empty string"}`, []);
      else showFound(counted(result.length, "result", "results"), result);
    } catch {
      showFound("That is not an XPath 1.0 query, or it has a prefix that the document’s root does not declare.", []);
    }
  }

  words.oninput = onWords;
  const form = make(
    "form",
    { id: "query", onsubmit: onQuery, hidden: true },
    make("label", { htmlFor: "xpath" }, "XPath"),
    query,
    make("button", {}, "Run"),
  );
  const toggle = button("XPath", () => {
    form.hidden = !form.hidden;
    toggle.ariaExpanded = String(!form.hidden);
    if (!form.hidden) query.focus();
    else if (!words.value) showFound("");
  });
  toggle.ariaExpanded = "false";
  const tools = make(
    "div",
    { className: "tools", role: "search" },
    words,
    toggle,
    button("Download XML", () => download(id, xml)),
    form,
  );
  const technical = make(
    "label",
    { className: "switch" },
    make("input", { type: "checkbox" }),
    "Show technical codes and comments",
  );
  whole.querySelector("h2")?.after(technical);
  return [tools, status, results, whole];
}

/** @param {Node} node @param {Outline} outline @param {number} count Of all the results. */
function resultRow(node, outline, count) {
  const above = [];
  for (
    let each = node instanceof Attr ? node.ownerElement : node.parentElement;
    each?.parentElement;
    each = each.parentElement
  ) {
    const headings = firstChildren(each).filter(isHeading);
    above.unshift(
      headings.length ? headings.map(({ textContent }) => squeezed(textContent)).join(" ") : labelOf(each.localName),
    );
  }
  const path = (above.length > 6 ? [...above.slice(0, 4), "…", ...above.slice(-1)] : above).join(" › ");
  const part = node instanceof Document ? node.documentElement : node;
  const row = outline.row(part, count <= 10 ? 2 : 0);
  return make("div", { className: "result" }, path && make("p", { className: "path" }, path), row);
}

/** @param {Element} element */
function firstChildren(element) {
  const children = [];
  for (let child = element.firstElementChild; child && children.length < 8; child = child.nextElementSibling)
    children.push(child);
  return children;
}

/** @param {string} id @param {string} xml */
function download(id, xml) {
  // Not as XML: a browser that chose to show the file would run its scripts at this page's address.
  const href = URL.createObjectURL(new Blob([xml], { type: "application/octet-stream" }));
  make("a", { href, download: `${id.replace(/^.*\/|\.xml$/gi, "") || "document"}.xml` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
