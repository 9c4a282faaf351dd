// A document as a folding tree, with a column for each subject. It loads only what is unfolded, a page at a time.

import { call } from "./api.js";
import { badge } from "./outcomes.js";
import { count, fill, h, number } from "./parts.js";

const OPENING_ROWS = 30; // a tree unfolds by itself until it has about this many

/**
 * `source` names the document, and maybe an XPath or `differing`. Each of `columns` has a `subject`, a `heading`, and maybe the `kind` of subject.
 * With `single`, there is one column, and the whole row stands for its cell.
 * `folds` maps addresses to whether the user left them open, and outlives the tree, so that the next looks the same.
 */
export async function buildTree({ source, columns, single, folds, explain }) {
  const { xpath, ...asked } = { ...source, subject: columns.map((column) => column.subject) };
  const body = h("tbody", { onkeydown: moveByKey, onfocusin: ({ target }) => makeCurrent(target.closest("tr")) });
  const entries = new WeakMap(); // from a row to its node, its level and its actions
  let current;

  async function load(address, level, start = 0) {
    const page = await call("nodes", { ...asked, start, ...(level === 1 ? { xpath } : { address }) });
    const rows = page.items.map((node, index) => nodeRow(node, level, start + index + 1, page.total));
    const end = start + rows.length;
    return end < page.total ? [...rows, moreRow(address, level, end, page)] : rows;
  }

  function row(entry, cells, attributes = {}) {
    const element = h("tr", { tabindex: -1, "aria-level": entry.level, onclick: entry.choose, ...attributes }, cells);
    element.style.setProperty("--level", Math.min(entry.level - 1, 16));
    entries.set(element, entry);
    return element;
  }

  function moreRow(address, level, start, { size, total }) {
    let loading;
    async function more() {
      const rows = await load(address, level, start).finally(() => (loading = null));
      element.replaceWith(...rows);
      rows[0].focus();
    }
    const label = `Show ${Math.min(size, total - start)} more of the remaining ${number(total - start)}`;
    const cell = h("td", { colspan: columns.length + 1 }, h("div.node", h("span.twist"), h("span.more", label)));
    const element = row({ level, choose: () => (loading ??= more()) }, cell);
    return element;
  }

  function nodeRow(node, level, place, total) {
    const alone = (action) => (event) => {
      event.stopPropagation();
      action(event.currentTarget);
    };
    async function select(chosen, index) {
      body.querySelector(".chosen")?.classList.remove("chosen");
      chosen.classList.add("chosen");
      await explain(node.address, columns[index].subject, columns[index].kind);
      chosen.scrollIntoView({ block: "nearest" }); // on a narrow screen, the answer may have covered it
    }
    const toggle = () => node.children && fold(element, element.ariaExpanded === "false", true);
    const cells = node.outcomes.map((outcome, index) => {
      const shown = badge(outcome === "readable" && node.partly[index] ? "partly" : outcome);
      const onclick = alone((target) => select(target, index));
      return h("td.cell", single ? shown : h("button", { type: "button", tabindex: -1, onclick }, shown));
    });
    const twist = h("span.twist", { onclick: alone(toggle) });
    const element = row(
      { node, level, choose: single ? () => select(element, 0) : toggle },
      [h("th", { scope: "row" }, h("div.node", twist, describe(node, single))), cells],
      { "aria-expanded": node.children > 0 && "false", "aria-posinset": place, "aria-setsize": total },
    );
    return element;
  }

  async function fold(element, open, byUser = false) {
    const entry = entries.get(element);
    if (byUser) folds.set(entry.node.address, open);
    const turn = (entry.turn = Symbol());
    const rows = open ? await load(entry.node.address, entry.level + 1) : [];
    if (entry.turn !== turn || !body.contains(element)) return [];
    while (entries.get(element.nextElementSibling)?.level > entry.level) element.nextElementSibling.remove();
    element.ariaExpanded = String(open);
    element.after(...rows);
    return rows;
  }

  /** Only one row is in the page's tab order, with its cells. */
  function makeCurrent(element) {
    for (const [each, index] of [[current, -1], [element, 0]]) {
      for (const stop of each ? [each, ...each.querySelectorAll("button")] : []) stop.tabIndex = index;
    }
    current = element;
  }

  function parentOf(element) {
    const { level } = entries.get(element);
    while (element && entries.get(element).level >= level) element = element.previousElementSibling;
    return element;
  }

  function moveByKey(event) {
    const element = event.target.closest("tr");
    const stops = (each) => (each ? [each, ...each.querySelectorAll("button")] : []);
    const column = stops(element).indexOf(event.target);
    const go = (each, place = column) => (stops(each)[place] ?? each)?.focus();
    const choose = () => event.target.click();
    const keys = {
      ArrowDown: () => go(element.nextElementSibling),
      ArrowUp: () => go(element.previousElementSibling),
      Home: () => go(body.firstElementChild),
      End: () => go(body.lastElementChild),
      ArrowRight: () => {
        if (!column && element.ariaExpanded === "false") fold(element, true, true);
        else stops(element)[column + 1]?.focus();
      },
      ArrowLeft: () => {
        if (column) go(element, column - 1);
        else if (element.ariaExpanded === "true") fold(element, false, true);
        else parentOf(element)?.focus();
      },
      Enter: choose,
      " ": choose,
    };
    if (!keys[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    keys[event.key]();
  }

  const pending = await load("", 1);
  if (!pending.length) {
    const alike = xpath ? "That XPath selects nothing on which these columns differ." : "These columns differ on no node.";
    return h("p.faint.padded", source.differing ? alike : "That XPath selects nothing.");
  }
  fill(body, pending);
  for (const element of pending) {
    const { node, level } = entries.get(element);
    if (!node?.children) continue;
    const fits = (level === 1 && !xpath) || body.rows.length + node.children <= OPENING_ROWS;
    if (folds.get(node.address) ?? (fits && node.branches)) pending.push(...(await fold(element, true)));
  }
  makeCurrent(body.firstElementChild);
  const headings = columns.map((column) => h("th.cell", { scope: "col" }, column.heading));
  return h(
    `table.tree.${single ? "single" : "grid"}`,
    { role: "treegrid", "aria-label": "The document's nodes" },
    h("thead", h("tr", h("th", { scope: "col" }, "Node"), headings)),
    body,
  );
}

function describe(node, single) {
  const styled = (each) => h(`bdi.${each.kind}.${single ? each.outcomes[0] : "any"}`, label(each));
  const glimpse = h("span.glimpse", node.glimpse.map((leaf) => [" ", styled(leaf)]));
  const many = node.children > 20 && h("span.faint", ` ${count(node.children, "node")}`);
  return h("span.label", node.path && h("span.path", node.path), styled(node), glimpse, many);
}

function label({ kind, name, value }) {
  return { element: name, attribute: `@${name}="${value}"`, text: value, comment: `<!-- ${value} -->`, instruction: `<?${name} ${value}?>` }[kind];
}
