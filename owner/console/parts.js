// What the pages are built from. Strings become text nodes: nothing here, or anywhere, parses HTML.

import { latestOnly } from "./api.js";

/** `h("td.number", {title}, ...children)`. An attribute or a child that is false, null or undefined is left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (isGiven(value)) element.setAttribute(name, value);
  }
  return fill(element, children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(isGiven));
  return element;
}

const isGiven = (value) => value !== false && value !== null && value !== undefined;

export const number = (value) => value.toLocaleString("en");
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const route = (page, fields) => `#${page}?${new URLSearchParams(Object.entries(fields).filter(([, v]) => v))}`;
export const button = (label, onclick, attributes = {}) => h("button", { type: "button", onclick, ...attributes }, label);
export const list = (texts) => h("ul", texts.map((text) => h("li", text)));
export const chips = (texts) => (texts.length ? texts.map((text) => h("bdi.chip", text)) : h("span.faint", "None"));

/** A node's path, which wraps between its steps. */
export const path = (text) => h("code.steps", text.split(/(?=\/)/).map((step) => h("span", step)));

/** Stands for anonymous readers in a form or an address. Like their own name, which is empty, it is no subscriber's. */
export const ANONYMOUS = " ";
export const called = (name) => (name.trim() ? name : "Anonymous readers");

/** The first few of `total` names. */
export function some(names, total) {
  return names.map(called).join(", ") + (total > names.length ? ` and ${number(total - names.length)} more` : "");
}

export function showProblem(message = "") {
  document.getElementById("problem").textContent = sentence(message);
}

export function filterBox(label, changed) {
  let timer;
  const oninput = ({ target }) => {
    clearTimeout(timer);
    timer = setTimeout(() => changed(target.value), 150);
  };
  return h("input", { type: "search", placeholder: label, "aria-label": label, oninput });
}

/** Previous and next. The buttons stay in place, so that they keep the focus. */
export function pager(what, turn) {
  let shown;
  const range = h("span", { "aria-live": "polite" });
  const step = (label, direction) =>
    button(label, ({ target }) => target.ariaDisabled === "false" && turn(shown.start + direction * shown.size));
  const [previous, next] = [step("Previous", -1), step("Next", 1)];
  const element = h("div.pager", { role: "group", "aria-label": `Pages of ${what}`, hidden: "" }, range, previous, next);
  function show(page) {
    shown = page;
    const end = page.start + page.items.length;
    range.textContent = `${number(page.start + 1)}–${number(end)} of ${number(page.total)}`;
    previous.ariaDisabled = String(page.start === 0);
    next.ariaDisabled = String(end >= page.total);
    element.hidden = page.total === page.items.length;
  }
  return { element, show };
}

/** A table of what the call `name` lists, a page at a time. `columns` maps each heading to a function for its cell. */
export async function listing({ name, title, fields, columns, empty }) {
  const call = latestOnly();
  let filter = "";
  const body = h("tbody");
  const pages = pager(name, load);
  async function load(start) {
    const page = await call(name, { ...fields, filter, start });
    const cells = (item) => Object.entries(columns).map(([label, cell]) => h("td", { "data-label": label }, cell(item)));
    const nothing = h("tr", h("td.faint", { colspan: Object.keys(columns).length }, filter ? "Nothing matches." : empty));
    fill(body, page.total ? page.items.map((item) => h("tr", cells(item))) : nothing);
    pages.show(page);
    return page;
  }
  const search = filterBox(`Filter ${name}`, (text) => {
    filter = text;
    load(0);
  });
  const { total } = await load(0);
  const head = h("thead", h("tr", Object.keys(columns).map((label) => h("th", { scope: "col" }, label))));
  return h(
    "section.card",
    { "aria-label": title },
    h("div.bar", h("h2", title), total > 10 && search),
    h("table.listing", total > 0 && head, body),
    pages.element,
  );
}
