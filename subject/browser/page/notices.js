// What the page says of a check that held, and of one that did not.

/** @import { ErrorKind, ProofpressError } from "../errors.js" */
/** @import { Verified } from "../site.js" */
import { make } from "./dom.js";

/** @type {Record<ErrorKind, [title: string, advice: string]>} */
const FAILURES = {
  tampered: [
    "This has been altered",
    "What arrived is not what the owner signed, so it is not shown. Try again, and tell the owner if it goes on.",
  ],
  incomplete: [
    "Part of this is missing",
    "The host did not send all that the owner signed, so none of it is shown. Try again in a minute.",
  ],
  expired: [
    "This copy has expired",
    "The owner does not vouch for it at this time, so it is not shown. Check this device’s date and time, or try again later.",
  ],
  rollback: [
    "This copy has been rolled back",
    "The host sent an older copy than this browser knows of, so it is not shown. Try again in a minute.",
  ],
  revoked: [
    "Your access has been revoked",
    "The owner has ended it. If you should still have access, ask the owner for a new invitation.",
  ],
  denied: [
    "You do not have access",
    "Open the invitation link that the owner gave you. If you have just done so, try again in a minute.",
  ],
  "no-such-document": ["There is no such document", "It does not exist, or it has not been shared with you."],
  transport: ["This could not be fetched", "Check your connection, and try again."],
  input: ["This link cannot be used", "Check that you have the whole of it, or ask the owner for another."],
  unsupported: ["This browser cannot show this", "Use an up-to-date browser that lets this page store data."],
};
const INVITATION_REFUSED = [
  "This invitation was not accepted",
  "It may have been used already, or have expired. Ask the owner for another.",
];

/** @param {ProofpressError} error @param {boolean} enrolling @param {HTMLElement[]} actions */
export function failureNotice(error, enrolling, ...actions) {
  const [title, advice] = enrolling && error.kind === "denied" ? INVITATION_REFUSED : FAILURES[error.kind];
  const isLie = ["tampered", "incomplete", "rollback"].includes(error.kind);
  const reason = make(
    "details",
    {},
    make("summary", {}, "Technical details"),
    make("p", {}, make("code", {}, `${error.kind}: ${error.message}`)),
  );
  return make(
    "section",
    { className: isLie ? "notice bad" : "notice warning", role: "alert" },
    make("h1", {}, title),
    make("p", {}, advice),
    make("div", { className: "actions" }, ...actions),
    reason,
  );
}

/** @param {Date} moment */
function timeOf(moment) {
  return make(
    "time",
    { dateTime: moment.toISOString() },
    moment.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" }),
  );
}

/** @param {Verified & { version?: number }} answer @param {string} site */
export function verifiedNotice({ owner, subject, version, checkpoint, issued, expires }, site) {
  /** @type {[string, Node | string][]} */
  const facts = [
    ["Signed by key", make("code", {}, owner)],
    ["Shown to", subject === null ? "Anyone" : make("bdi", {}, subject)],
    ["Signed on", timeOf(issued)],
    ["Checkpoint", String(checkpoint)],
    ["Fetched from", new URL(site).host],
  ];
  const summary = make(
    "summary",
    {},
    make("b", {}, "Verified"),
    ` · owner’s key ${owner.slice(0, 8)}`,
    make(
      "span",
      { className: "until" },
      version === undefined ? " Valid until " : ` Version ${version} · valid until `,
      timeOf(expires),
    ),
  );
  const meaning = `This browser has checked that nothing was changed or left out of what the owner shares with you. It was told the owner’s key by ${location.host || "this file"}.`;
  const list = make("dl", {}, ...facts.flatMap(([name, value]) => [make("dt", {}, name), make("dd", {}, value)]));
  return make("details", { className: "verified" }, summary, make("p", {}, meaning), list);
}
