// A document's two pages: as one subject sees it, and a grid of who sees what.

import { call, latestOnly } from "./api.js";
import { ANONYMOUS, called, fill, filterBox, h, number, pager, route, showProblem, some } from "./parts.js";
import { buildTree } from "./tree.js";
import { whyPanel } from "./why.js";

let remembered = {}; // what the two pages share while the document stays the same

export async function treePage(fields, summary) {
  const frame = await documentFrame("tree", fields.document);
  const search = latestOnly();
  let subject = fields.subject ?? remembered.subject;
  const select = h("select", { onchange: () => view(select.value) });
  async function offer(filter) {
    const page = await search("subjects", { filter, current: "yes" });
    if (summary.has_public_grants) page.items.push({ name: ANONYMOUS, roles: [] });
    subject ??= page.items[0]?.name;
    const options = page.items.map(({ name, roles }) => [name, roles.length ? `${name} (${roles.join(", ")})` : called(name)]);
    if (subject && !options.some(([name]) => name === subject)) options.unshift([subject, called(subject)]);
    const rest = page.total - page.size;
    fill(
      select,
      options.map(([value, label]) => h("option", { value, selected: value === subject && "" }, label)),
      rest > 0 && h("option", { disabled: "" }, `Filter to find ${number(rest)} more`),
    );
    return page;
  }
  function view(name) {
    remembered.subject = subject = name;
    if (select.isConnected) history.replaceState(null, "", route("tree", { document: fields.document, subject }));
    return frame.draw(subject ? [{ subject, heading: "Shown as" }] : []);
  }
  const { total, size } = await offer("");
  await view(subject);
  return frame.page(select.length > 0 && h("label.inline", "View as", select), total > size && filterBox("Filter subjects", offer));
}

export async function gridPage(fields) {
  const frame = await documentFrame("grid", fields.document);
  const search = latestOnly();
  let filter = "";
  const pages = pager("subjects", turn);
  async function turn(start) {
    const page = await search("audiences", { ...frame.source, filter, start });
    await frame.draw(page.items.map(column));
    pages.show(page);
  }
  function column({ names, count, title, attributes, own }) {
    const subject = names[0] || ANONYMOUS;
    const named = title || (count > 1 ? "No role" : called(subject));
    const link = h("a", { href: route("tree", { document: fields.document, subject }) }, named);
    const who = count > 1 ? `${number(count)} subjects` : title && (own ? `${subject}'s own` : subject);
    const members = who && h("span.faint", { title: some(names, count) }, who);
    return { subject, kind: [title, ...attributes].filter(Boolean).join(", "), heading: [link, attributes.map((text) => h("bdi.attribute-value", text)), members] };
  }
  await turn(0);
  const narrow = filterBox("Filter subjects", (text) => {
    filter = text;
    turn(0);
  });
  const onchange = ({ target }) => frame.showOnlyDifferences(target.checked);
  const differing = h("label.inline", h("input", { type: "checkbox", onchange }), "Only where they differ");
  return frame.page(narrow, differing, pages.element);
}

async function documentFrame(name, id) {
  const { version, stamp } = await call("document", { document: id });
  if (remembered.id !== id || remembered.version !== version) remembered = { id, version, folds: new Map(), xpath: "" };
  const state = remembered;
  const source = { document: id, stamp };
  const why = whyPanel(source);
  const holder = h("div.card.holder");
  let columns;
  let draws = 0;
  let differing;

  async function draw(wanted = columns, xpath = state.xpath) {
    const mine = ++draws;
    columns = wanted;
    let content = h("p.faint.padded", "There is no subject to show.");
    try {
      const options = { columns, single: name === "tree", folds: state.folds, explain: why.explain };
      if (columns.length) content = await buildTree({ source: { ...source, xpath, differing }, ...options });
      state.xpath = xpath;
    } catch (error) {
      // The old tree must not stay, under a new subject's name.
      content = h("p.notice.bad", { role: "alert" }, error.message);
    }
    if (mine !== draws) return;
    showProblem();
    why.clear();
    fill(holder, content);
  }

  const label = "Find by XPath";
  const xpath = h("input.xpath", { type: "search", placeholder: label, "aria-label": label, spellcheck: "false", value: state.xpath });
  xpath.addEventListener("search", () => xpath.value || draw(columns, ""));
  function onsubmit(event) {
    event.preventDefault();
    draw(columns, xpath.value.trim());
  }
  const tab = (page, text) => h("a", { href: route(page, { document: id }), "aria-current": page === name && "page" }, text);
  const page = (...controls) => ({
    content: [
      h(
        "div.bar",
        h("div", h("h1", id), h("p.faint", `Version ${version}, under the newest policy`)),
        h("nav.tabs", { "aria-label": "Document" }, tab("tree", "View as a subject"), tab("grid", "Who sees what")),
      ),
      h("div.controls", controls, h("form", { onsubmit }, xpath, h("button", "Find"))),
      h("div.beside", holder, why.element),
    ],
  });
  function showOnlyDifferences(wanted) {
    differing = wanted ? "yes" : undefined;
    return draw();
  }
  return { source, draw, page, showOnlyDifferences };
}
