// The policy's expectations, and what they hold back.

import { call } from "./api.js";
import { chips, fill, h, list, path, route, sentence } from "./parts.js";

/** It fills itself in later, since testing a new policy reads every document. */
export function expectationsSection() {
  const section = h("div.stack", { hidden: "" });
  call("expectations").then(({ expectations, held_back: heldBack }) => {
    fill(section, heldBackNotice(heldBack), expectations.length > 0 && card(expectations));
    section.hidden = !section.children.length;
  });
  return section;
}

export const heldBackNotice = (lines) =>
  lines.length > 0 &&
  h("section.notice.bad", { "aria-label": "Held back" }, h("b", "Publishing holds these back, and sends all else"), list(lines.map(sentence)));

const COLUMNS = {
  Id: ({ id, line }) => h("a", { href: route("policy", { line }) }, id),
  Nodes: (each) => [path(each.path), each.target !== "*" && h("span.faint", `in ${each.target}`)],
  "Must be": ({ hidden, names }) =>
    hidden && !names.length ? "Hidden from all" : [hidden ? "Hidden from all but " : "Readable by ", chips(names)],
  State: ({ failure, warnings }) => {
    if (failure) return [h("span.tag.bad", "Fails"), " ", failure];
    return warnings.length ? [h("span.tag.warn", "Warning"), ` It ${warnings.join("; it ")}`] : h("span.tag.good", "Holds");
  },
};

function card(expectations) {
  const cells = (each) => Object.entries(COLUMNS).map(([label, cell]) => h("td", { "data-label": label }, cell(each)));
  return h(
    "section.card",
    { "aria-label": "Expectations" },
    h("h2", "Expectations"),
    h(
      "table.listing.expectations",
      h("thead", h("tr", Object.keys(COLUMNS).map((label) => h("th", { scope: "col" }, label)))),
      h("tbody", expectations.map((each) => h("tr", cells(each)))),
    ),
  );
}
