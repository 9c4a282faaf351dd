// The time to expiry, which every page shows, and publishing, which renews it.

import { call } from "./api.js";
import { count, fill, h, list } from "./parts.js";

const UNITS = [["day", 86400], ["hour", 3600], ["minute", 60], ["second", 1]];

export async function loadSummary() {
  const summary = await call("summary");
  const { tone, text } = expiry(summary);
  fill(document.getElementById("expiry"), h(`span.tag.${tone}`, text));
  return summary;
}

// The owner's service, or a command, may renew the checkpoint meanwhile.
setInterval(() => loadSummary().catch(() => fill(document.getElementById("expiry"))), 30_000);

export function expiry({ expires, lifetime, now }) {
  if (expires === null) return { tone: "warn", text: "Never published" };
  const left = expires - now;
  const [unit, seconds] = UNITS.find(([, seconds]) => Math.abs(left) >= 2 * seconds) ?? UNITS.at(-1);
  const span = count(Math.round(Math.abs(left) / seconds), unit);
  if (left <= 0) return { tone: "bad", text: `Expired ${span} ago` };
  return { tone: left < lifetime / 4 ? "warn" : "good", text: `Expires in ${span}` };
}

/** Gives a notice of how it went. `done` says what has already happened, whatever comes of publishing. */
export async function publish(done = "") {
  let result;
  try {
    result = await call("publish");
  } catch (error) {
    return h("div.notice.bad", `${done}Publishing failed: ${error.message}`);
  }
  const { checkpoint, signed, delivered, failures, warnings, complete } = result;
  const publishers = delivered + failures.length;
  const reach = publishers
    ? `It reached ${delivered} of ${count(publishers, "publisher")}.`
    : "There is no publisher to send it to; name one with `proofpress owner publish URL`.";
  return h(
    `div.notice.${failures.length || !complete ? "bad" : publishers && !warnings.length ? "good" : "warn"}`,
    `${done}Signed checkpoint ${checkpoint}, with ${count(signed, "changed document")}. ${reach}`,
    list([...failures, ...warnings]),
  );
}
