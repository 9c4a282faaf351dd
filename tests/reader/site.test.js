// The module on the site vectors, and against hosts that lie. Run it with `node --test tests/reader`.
// $PROOFPRESS_MODULE names another copy of the module, and each view that is read goes into $PROOFPRESS_VIEWS.

import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { test } from "node:test";

const { Site, subjectKeys } = await import(process.env.PROOFPRESS_MODULE ?? "../../subject/browser/site.js");
const FOLDER = new URL("../vectors/sites/", import.meta.url);
const fileOf = (path) => (existsSync(new URL(path, FOLDER)) ? readFileSync(new URL(path, FOLDER)) : null);
const manifest = JSON.parse(fileOf("manifest.json"));
const SITE_FILE = fileOf("site/site.xml").toString();
const REGISTRY = "clinic/registry.xml";
Date.now = () => manifest.now * 1000;

/** `meddle` gives what to serve in a file's place, null for nothing, or true once it has answered by itself. */
async function siteFor(t, name, meddle = () => undefined, options = {}) {
  const server = createServer((request, response) => {
    const [path, query] = request.url.slice(1).split("?");
    const meddled = meddle(path, response, query);
    const body = meddled === undefined ? fileOf(`site/${path}`) : meddled;
    if (body !== true) response.writeHead(body === null ? 404 : 200).end(body);
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  t.after(() => server.close().closeAllConnections());
  const { seed, trust } = manifest.readers[name];
  const keys = seed ? await subjectKeys(Buffer.from(seed, "base64")) : undefined;
  const url = `http://127.0.0.1:${server.address().port}/`;
  return new Site(url, trust.owner, { trust: { format: 1, enrolled: 0, ...trust }, keys, ...options });
}

for (const [name, { reader, document, files, expect }] of Object.entries(manifest.vectors)) {
  test(`vector ${name}`, async (t) => {
    const site = await siteFor(t, reader, (path) => files[path] && fileOf(files[path]));
    const reading = document === null ? site.list() : site.read(document);
    if (expect.error) return assert.rejects(reading, { kind: expect.error });
    const answer = await reading;
    assert.equal(answer.subject, manifest.readers[reader].name || null);
    assert.deepEqual(answer.documents, expect.documents);
    // Node has no XML parser, so test_module.py compares the views in canonical form.
    if (expect.view && process.env.PROOFPRESS_VIEWS)
      writeFileSync(`${process.env.PROOFPRESS_VIEWS}/${name}`, answer.xml);
  });
}

test("no character of site.xml can be changed", async (t) => {
  let served;
  const site = await siteFor(t, "anonymous", (path) => (path === "site.xml" ? served : undefined));
  for (let i = 0; i < SITE_FILE.length; i += 11) {
    served = SITE_FILE.slice(0, i) + (SITE_FILE[i] === "1" ? "2" : "1") + SITE_FILE.slice(i + 1);
    await assert.rejects(site.list(), { kind: "tampered" }, `character ${i}`);
  }
  assert.equal(site.trust.newest, 0);
});

const LIES = {
  "an empty file": "",
  "a web page": "<!doctype html><p>Sign in",
  "bytes that are not UTF-8": Buffer.from([0xff, 0xfe]),
  "deep nesting": "<a>".repeat(300_000),
  "a value that never ends": `<Site a="${"&".repeat(1_000_000)}`,
  "a repeated attribute": SITE_FILE.replace(" top=", ' sequence="9" top='),
  "an unsigned attribute": SITE_FILE.replace(" top=", ' note="9" top='),
  "a second checkpoint": SITE_FILE.replace(/<SiteCheckpoint.*/, "$&$&"),
  "a rotation that one key signed twice": SITE_FILE.replace(/(<Rotation.*?>)<Rotation.*?>/, "$1$1"),
  "half a rotation": SITE_FILE.replace(/(<Rotation.*?>)<Rotation.*?>/, "$1"),
};
for (const [name, lie] of Object.entries(LIES)) {
  test(`site.xml as ${name}`, async (t) => {
    const site = await siteFor(t, "anonymous", (path) => (path === "site.xml" ? lie : undefined));
    await assert.rejects(site.list(), { kind: "tampered" });
  });
}

for (const start of ["site.xml", "blobs/"]) {
  test(`an endless ${start} is cut off`, async (t) => {
    const site = await siteFor(t, "anonymous", (path, response) => {
      if (!path.startsWith(start)) return undefined;
      const more = () => response.write(Buffer.alloc(1 << 16));
      response.on("drain", more);
      more();
      return true;
    });
    await assert.rejects(site.list(), { kind: "tampered", message: /longer than it may be/ });
  });
}

test("a host that stalls is given up on", async (t) => {
  const site = await siteFor(t, "anonymous", (_path, response) => response.write("<") || true, { timeout: 0.2 });
  await assert.rejects(site.list(), { kind: "transport", message: /too long/ });
});

test("a redirect is not followed", async (t) => {
  const asked = new Set();
  const site = await siteFor(t, "anonymous", (path, response) => {
    asked.add(path);
    return Boolean(response.writeHead(302, { Location: "/elsewhere" }).end());
  });
  await assert.rejects(site.list(), { kind: "transport" });
  assert.deepEqual([...asked], ["site.xml"]);
});

test("a stale cache is passed by", async (t) => {
  const stale = (path, _response, query) => (path === "site.xml" && !query ? fileOf("other/earlier.xml") : undefined);
  assert.equal((await (await siteFor(t, "up-to-date", stale)).read(REGISTRY)).checkpoint, 6);
});

test("what a reader has seen cannot be taken back, even by a read that failed", async (t) => {
  let served;
  const site = await siteFor(t, "doctor-dora", (path) => (path === "site.xml" ? served : undefined));
  await assert.rejects(site.read(REGISTRY), { kind: "revoked" });
  for (const older of ["earlier", "retired"]) {
    served = fileOf(`other/${older}.xml`);
    await assert.rejects(site.read(REGISTRY), { kind: "rollback" });
  }
});

test("a rotation lowers the newest sequence, whether it is followed or pinned", async (t) => {
  const trust = { format: 1, enrolled: 0, ...manifest.readers.anonymous.trust, newest: 1000 };
  assert.equal((await (await siteFor(t, "anonymous", undefined, { trust })).list()).checkpoint, 6);
  assert.equal(new Site("http://127.0.0.1", SITE_FILE, { trust }).trust.newest, 2);
});

test("private keys cannot be exported", async () => {
  const { signing, opening } = await subjectKeys();
  for (const key of [signing, opening]) await assert.rejects(crypto.subtle.exportKey("pkcs8", key));
});

test("bad arguments are named", () => {
  assert.throws(() => new Site("www", SITE_FILE), { kind: "input", message: /not a URL/ });
  assert.throws(() => new Site("http://127.0.0.1", "owner.pub"), { kind: "input", message: /text of owner.pub/ });
  assert.throws(() => new Site("http://127.0.0.1", SITE_FILE, { trust: {} }), { kind: "input" });
});
