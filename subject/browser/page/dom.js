// The only way in which the page makes an element. A string always becomes text, never markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Name
 * @param {Name} name @param {Partial<Omit<HTMLElementTagNameMap[Name], "autocomplete">> & { autocomplete?: "off" }} properties @param {Child[]} children
 */
export function make(name, properties = {}, ...children) {
  const element = document.createElement(name);
  Object.assign(element, properties);
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @param {string} text @param {() => unknown} onclick @param {string} className */
export const button = (text, onclick, className = "") => make("button", { type: "button", className, onclick }, text);

/** @param {number} count @param {string} one @param {string} many */
export const counted = (count, one, many) => `${count.toLocaleString("en")} ${count === 1 ? one : many}`;

const ROWS_AT_ONCE = 100;

/**
 * Draws the first of many rows, and a button for the next, so that no list can stall the page.
 * @template T @param {HTMLElement} parent @param {T[]} items @param {(item: T) => HTMLElement} draw
 */
export function appendPaged(parent, items, draw, start = 0) {
  const rows = items.slice(start, start + ROWS_AT_ONCE).map(draw);
  parent.append(...rows);
  const end = start + rows.length;
  if (end < items.length) {
    const showMore = () => {
      more.remove();
      focusOn(appendPaged(parent, items, draw, end));
    };
    const more = button(`Show more (${(items.length - end).toLocaleString("en")} left)`, showMore, "more");
    parent.append(more);
  }
  return rows[0];
}

/** Takes a keyboard's or a screen reader's user to what is new. @param {HTMLElement | null | undefined} element */
export function focusOn(element) {
  if (element) Object.assign(element, { tabIndex: -1 }).focus({ preventScroll: true });
}

/** Lets the browser answer its user between two pieces of work. */
export const pause = (milliseconds = 0) => new Promise((resolve) => setTimeout(resolve, milliseconds));
