// Edit the policy, see who gains and loses what, then apply and publish.

import { call } from "./api.js";
import { heldBackNotice } from "./expectations.js";
import { button, count, fill, h, list, listing, number, path, sentence, some } from "./parts.js";
import { loadSummary, publish } from "./status.js";

let draft; // outlives the page, so that a look at a document loses no edits
const isEdited = () => draft !== undefined && draft.text !== draft.base.text;

addEventListener("beforeunload", (event) => isEdited() && event.preventDefault());

export async function policyPage(fields) {
  if (!isEdited()) {
    const base = await call("policy");
    draft = { base, text: base.text };
  }
  // An unseen copy of each line, wrapped as the text is, carries its number and gives the text its height.
  const numbered = h("div.numbered", { "aria-hidden": "true" });
  const text = h("textarea", { "aria-label": "The policy", spellcheck: "false", oninput: edited });
  const result = h("div.stack", { role: "status", tabindex: -1 });
  let edits = 0;

  /** Any edit withdraws the preview, and with it the button that applies. */
  function edited() {
    edits++;
    draft.text = text.value;
    const lines = draft.text.split("\n");
    while (numbered.children.length > lines.length) numbered.lastChild.remove();
    const copies = [...numbered.children];
    for (const [index, line] of lines.entries()) {
      const copy = copies[index] ?? numbered.appendChild(h("div"));
      if (copy.textContent !== line) copy.textContent = line;
    }
    fill(result);
  }

  function startFrom(base, kept = base.text) {
    draft.base = base;
    text.value = kept;
    edited();
  }

  function showLine(line) {
    const lines = text.value.split("\n");
    const start = lines.slice(0, line - 1).reduce((sum, each) => sum + each.length + 1, 0);
    text.focus();
    text.setSelectionRange(start, start + (lines[line - 1] ?? "").length);
    numbered.children[line - 1]?.scrollIntoView({ block: "center" });
  }

  async function failure(error) {
    const now = await call("policy");
    if (now.revision === draft.base.revision) {
      const line = error.message.match(/line (\d+)/)?.[1];
      return h("div.notice.bad", h("p", sentence(error.message)), line && button(`Go to line ${line}`, () => showLine(line)));
    }
    function keep() {
      startFrom(now, draft.text);
      preview();
    }
    return h(
      "div.notice.warn",
      h("p", "The policy was changed elsewhere while you were editing, so yours was not applied. It now reads:"),
      h("pre", { tabindex: 0 }, now.text),
      h("div.controls", button("Preview mine in its place", keep), button("Start again from it", () => startFrom(now))),
    );
  }

  async function preview() {
    const mine = ++edits;
    fill(result, h("div.notice", "Comparing…"));
    const content = await call("preview", { text: draft.text, revision: draft.base.revision }).then(previewed).catch(failure);
    if (mine === edits) fill(result, content);
  }

  async function previewed(answer) {
    const [summary, table] = await Promise.all([loadSummary(), differences(answer.ticket)]);
    const waiting = summary.unpublished ? `, to ${count(summary.unpublished, "document")} at least` : "";
    const choices = h(
      "div.controls",
      button("Apply and publish", () => apply(answer.ticket, true), { class: "primary" }),
      button("Apply only", () => apply(answer.ticket, false)),
      h("span.faint", `Publishing also sends every other change that is waiting${waiting}.`),
    );
    return [effects(answer), answer.gaining + answer.losing > 0 && table, choices];
  }

  async function apply(ticket, thenPublish) {
    const applied = draft.text;
    fill(result, h("div.notice", "Applying…"));
    result.focus(); // the button that had the focus has gone
    try {
      draft.base = { ...(await call("apply", { ticket })), text: applied };
    } catch (error) {
      fill(result, await failure(error));
      return;
    }
    fill(result, h("div.notice.good", thenPublish ? "Applied. Publishing…" : "Applied. Subjects get it when you next publish."));
    if (thenPublish) fill(result, await publish("Applied. "));
    await loadSummary();
  }

  startFrom(draft.base, draft.text);
  const discard = button("Discard edits", async () => startFrom(await call("policy")));
  return {
    content: [
      h("div", h("h1", "Policy"), h("p.faint", "Nothing changes until you have seen a preview and applied it.")),
      h("div.card.editor", h("div", numbered, text)),
      h("div.controls", button("Preview changes", preview, { class: "primary" }), discard),
      result,
    ],
    shown: () => fields.line && showLine(Number(fields.line)),
  };
}

function effects({ edits, warnings, failures, held_back: heldBack, gaining, losing }) {
  const headline = gaining + losing
    ? `${count(gaining, "subject")} would gain, and ${number(losing)} would lose`
    : "No subject's view would change";
  return h(
    "section.card.effects",
    h("h2", headline),
    edits.length ? list(edits) : h("p", "The rules are the same as those in force."),
    h("p.faint", "Gains and losses count what today's subjects see. They leave out rights to write and to search."),
    failures.length > 0 && h("div.notice.bad", h("b", count(failures.length, "failed expectation")), list(failures.map(sentence))),
    heldBackNotice(heldBack),
    warnings.length > 0 && h("div.notice.warn", h("b", count(warnings.length, "warning")), list(warnings)),
  );
}

function differences(ticket) {
  const change = (tone, sign, nodes, examples) =>
    nodes ? [h(`span.tag.${tone}`, sign + count(nodes, "node")), examples.map(path)] : h("span.faint", "Nothing");
  return listing({
    name: "differences",
    title: "Gains and losses",
    fields: { ticket },
    columns: {
      Who: (each) => some(each.subscribers, each.count),
      Document: (each) => each.document,
      Gains: (each) => change("good", "+", each.gained, each.gained_examples),
      Loses: (each) => change("bad", "−", each.lost, each.lost_examples),
    },
  });
}
