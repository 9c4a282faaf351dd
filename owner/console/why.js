// The panel that tells which rule decided a node.

import { latestOnly } from "./api.js";
import { badge, legend, MEANINGS } from "./outcomes.js";
import { button, called, fill, h, list, path, route } from "./parts.js";

const CONFLICTS = { deny: "any deny wins", last: "the later rule wins", nearest: "the nearest rule wins" };

export function whyPanel(source) {
  const call = latestOnly();
  const answer = h("div.answer", { "aria-live": "polite" });
  const help = h("p.faint.help", "Choose a node's outcome to see which rule decided it. The arrow keys move and unfold, and Enter chooses.");
  const clear = () => fill(answer);
  async function explain(address, subject, kind) {
    const opener = document.activeElement;
    const why = await call("explain", { ...source, address, subject });
    function close() {
      clear();
      opener.focus();
    }
    fill(answer, h("div.bar", h("h2", "For ", h("bdi", called(subject)), kind && h("bdi.faint", ` (${kind})`)), button("Close", close)), account(why));
  }
  return { element: h("aside.card.why", { "aria-label": "Why" }, answer, help, legend()), explain, clear };
}

function account(why) {
  const rules = new Map(why.rules.map((rule) => [rule.id, rule]));
  const ruleLink = ({ rule, line }) => h("a", { href: route("policy", { line }) }, "Rule ", h("bdi", rule));

  function cite(citation) {
    const rule = rules.get(citation.rule);
    const terms = Object.entries({ to: rule.subject, if: rule.credential, on: rule.path }).filter(([, term]) => term);
    const says = ` ${citation.grant ? "grants" : "denies"} ${citation.privilege}`;
    const bare = citation.bare && h("span.faint", "It selects something inside, and so reaches this name.");
    const table = h("dl.terms", terms.map(([word, term]) => [h("dt.faint", word), h("dd", h("code", term))]));
    return h("div.citation", h("span", ruleLink(citation), says), table, bare);
  }

  const decision = ({ decided_by: citation, lost }) => [
    h("h3", "Decided by"),
    citation ? cite(citation) : h("p", "No rule of this subject's reaches it, and that denies."),
    lost.length > 0 && [h("h3", `Overruled, since ${CONFLICTS[why.conflicts]}`), lost.map(cite)],
  ];
  const write = ({ privilege, granted, decided_by: citation }) => [
    h("dt", privilege),
    h("dd", granted ? "granted" : "denied", citation ? [" by ", ruleLink(citation)] : h("span.faint", " (no rule)")),
  ];
  return [
    path(why.path),
    h("p", badge(why.outcome), h("span.faint", ` · ${MEANINGS[why.outcome]}`)),
    why.ancestor && h("p", "It lies under a hidden element:", path(why.cut_off_by)),
    decision(why.ancestor ?? why),
    why.searchable && h("p", "It is searchable: a query can test its value without the right to read it."),
    why.depends_on.map(({ rule, paths }) => [h("h3", `Rule ${rule} depends on`), list(paths.map(path))]),
    h("h3", "Writing"),
    h("dl.terms", why.writes.map(write)),
  ];
}
