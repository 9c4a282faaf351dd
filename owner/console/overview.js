// Documents, subjects, publishers and the time to expiry, at a glance.

import { expectationsSection } from "./expectations.js";
import { ANONYMOUS, button, chips, count, fill, h, listing, number, route } from "./parts.js";
import { expiry, loadSummary, publish } from "./status.js";

export async function overviewPage(_fields, summary) {
  const outcome = h("div", { role: "status" });
  const body = h("div.stack", await sections(summary));
  let publishing = false;
  async function publishNow() {
    if (publishing) return;
    publishing = true;
    fill(outcome, h("div.notice", "Publishing…"));
    const notice = await publish();
    publishing = false;
    fill(outcome, notice);
    fill(body, await sections(await loadSummary()));
  }
  const heading = h("div", h("h1", "Overview"), h("p.faint", "Owner's key ", h("code", summary.key)));
  return { content: [h("div.bar", heading, button("Publish now", publishNow, { class: "primary" })), outcome, body] };
}

async function sections(summary) {
  return [tiles(summary), expectationsSection(), await Promise.all([documents(), subjects(), publishers(summary)])];
}

function tiles(summary) {
  const { checkpoint, expires, unpublished, behind } = summary;
  const tile = (title, figure, note) => h("div.card", h("dt", title), h("dd.figure", figure), h("dd.faint", note));
  const { tone, text } = expiry(summary);
  const until = expires === null ? "Subjects can read nothing yet" : utc(expires);
  const open = `; anyone can read ${count(summary.public, "document")}`;
  return h(
    "dl.tiles",
    tile(checkpoint ? `Checkpoint ${checkpoint}` : "Checkpoint", h(`span.toned.${tone}`, text), until),
    tile("Documents", number(summary.documents), unpublished ? warning(`${number(unpublished)} with changes to publish`) : "None to sign"),
    tile("Subjects", number(summary.subjects), [`Under ${count(summary.rules, "rule")}`, summary.public > 0 && open]),
    tile("Publishers", number(summary.publishers), behind ? warning(`${number(behind)} behind`) : "None behind"),
  );
}

const utc = (seconds) => `${new Date(seconds * 1000).toISOString().slice(0, 16).replace("T", " ")} UTC`;
const warning = (text) => h("span.toned.warn", text);

function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(bytes) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${" KMG"[power]}B` : `${bytes} bytes`;
}

const documents = () =>
  listing({
    name: "documents",
    title: "Documents",
    empty: ["None yet. Add one with ", h("code", "proofpress owner add FILE"), "."],
    columns: {
      Id: ({ id }) => h("a", { href: route("tree", { document: id }) }, id),
      Version: ({ version }) => version,
      Published: ({ version, published_version: published }) =>
        published === version ? "This version" : h("span.tag.warn", published ? `Version ${published}` : "Not yet"),
      Size: (each) => size(each.size),
      Access: ({ id, public: open }) => [
        h("a", { href: route("grid", { document: id }) }, "Who sees what"),
        open && [" ", h("a.tag.warn", { href: route("tree", { document: id, subject: ANONYMOUS }) }, "Public")],
      ],
    },
  });

const subjects = () =>
  listing({
    name: "subjects",
    title: "Subjects",
    empty: ["None yet. Add one with ", h("code", "proofpress owner subscribe"), "."],
    columns: {
      Name: ({ name }) => name,
      Roles: ({ roles }) => chips(roles),
      Rules: ({ rules, revoked }) => (revoked ? h("span.tag.bad", "Revoked") : chips(rules)),
      Key: ({ key }) => h("code.faint", key),
    },
  });

const publishers = (summary) =>
  listing({
    name: "publishers",
    title: "Publishers",
    empty: ["None yet. Name one with ", h("code", "proofpress owner publish URL"), "."],
    columns: {
      Address: ({ url }) => url,
      Carries: ({ documents, only }) => [count(documents, "document"), only.join() !== "*" && [" of ", chips(only)]],
      Checkpoint: ({ checkpoint }) => checkpoint,
      State: ({ checkpoint, error }) => {
        if (error) return [h("span.tag.bad", "Failed"), " ", error];
        return checkpoint < summary.checkpoint ? h("span.tag.warn", "Behind") : h("span.tag.good", "Up to date");
      },
    },
  });
