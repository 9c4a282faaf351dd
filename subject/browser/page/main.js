// The page: goes from its address to a screen. A screen has content only once all of that has been verified.

/** @import { Child } from "./dom.js" */
/** @import { Settings } from "./session.js" */
import { ProofpressError } from "../errors.js";
import { documentScreen } from "./document.js";
import { appendPaged, button, counted, focusOn, make, pause } from "./dom.js";
import { failureNotice, verifiedNotice } from "./notices.js";
import { parseView } from "./parsing.js";
import { Session } from "./session.js";

const EXPIRY_CHECK_MILLISECONDS = 5000;
const FILTER_FROM_DOCUMENTS = 10;

/** @type {Settings} */
const settings = JSON.parse(document.getElementById("settings")?.textContent ?? "");
const session = new Session(settings);
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
/** Counts the screens asked for, so that a slow one cannot replace a later one. */
let visit = 0;
let shownUntil = Infinity;

/** @param {Child[]} children */
function show(...children) {
  shownUntil = Infinity;
  main.replaceChildren(make("div", {}, ...children));
  const heading = main.querySelector("h1");
  // A title goes into the browser's history, so it says nothing that the address does not.
  document.title = heading?.textContent ?? "Documents";
  focusOn(heading);
}

/** @param {string} message @param {() => Promise<() => void>} prepare Gives what draws the screen. @param {boolean} enrolling */
async function go(message, prepare, enrolling = false) {
  const mine = ++visit;
  show(make("p", { className: "waiting", role: "status" }, message));
  try {
    const draw = await prepare();
    if (mine === visit) draw();
  } catch (error) {
    // The module names its own failures, so any other is the page's or the browser's, and no sign of a lie.
    const failure = error instanceof ProofpressError ? error : new ProofpressError("unsupported", String(error));
    const enrolled = await session.isEnrolled().catch(() => false);
    const again = button("Try again", () => go(message, prepare, enrolling), "primary");
    if (mine !== visit) return;
    show(
      (enrolling || asked("doc") !== null) && backLink(),
      failureNotice(failure, enrolling, again),
      account(enrolled),
    );
  }
}

/** Unlike URLSearchParams, this leaves a plus sign alone. @param {string} name */
function asked(name) {
  if (!location.hash.startsWith(`#${name}=`)) return null;
  const value = location.hash.slice(name.length + 2);
  try {
    return decodeURIComponent(value);
  } catch {
    return value;
  }
}

function route() {
  const [code, id] = [asked("code"), asked("doc")];
  if (code !== null) history.replaceState(null, "", location.pathname + location.search);
  // A header would forbid frames, but a static page cannot count on its host to send one.
  if (top !== self) show(make("h1", {}, "Open this page in a tab of its own"));
  else if (code !== null) enrolWith(code, false);
  else if (id !== null) openDocument(id);
  else openList();
}

/** @param {string} code @param {boolean} mayReplace */
function enrolWith(code, mayReplace) {
  const prepare = async () => ((await session.enrol(code, mayReplace)) ? route : () => askToReplace(code));
  go("Setting up this browser…", prepare, true);
}

/** @param {string} code */
function askToReplace(code) {
  const advice = "This browser is already set up with another invitation. If you go on, it loses that access.";
  ask(
    "Use the new invitation?",
    advice,
    button("Use the new invitation", () => enrolWith(code, true)),
  );
}

function askToForget() {
  const advice =
    "This deletes your key from this browser. You will need a new invitation to read your documents again.";
  const forget = () => go("Deleting your key…", () => session.forget().then(() => route));
  ask("Remove your access from this browser?", advice, button("Remove my access", forget));
}

/** @param {string} question @param {string} advice @param {HTMLElement} action */
function ask(question, advice, action) {
  const actions = make("div", { className: "actions" }, button("Cancel", route, "primary"), action);
  show(make("section", { className: "notice warning" }, make("h1", {}, question), make("p", {}, advice), actions));
}

/** @param {string} id */
function openDocument(id) {
  go("Fetching and checking…", async () => {
    const answer = await session.withSite((site) => site.read(id));
    const view = parseView(answer.xml);
    await pause();
    return () => {
      show(
        backLink(),
        make("h1", { dir: "auto" }, id),
        verifiedNotice(answer, settings.site),
        ...documentScreen(id, answer.xml, view),
      );
      shownUntil = answer.expires.getTime();
    };
  });
}

function openList() {
  go("Fetching and checking…", async () => {
    const answer = await session.withSite((site) => site.list());
    const enrolled = answer.subject !== null;
    const heading = make("h1", {}, enrolled ? "Your documents" : "Public documents");
    return () => {
      show(
        heading,
        verifiedNotice(answer, settings.site),
        ...documentList(answer.documents),
        account(enrolled, answer.subject),
      );
      shownUntil = answer.expires.getTime();
    };
  });
}

/** @param {string[]} ids */
function documentList(ids) {
  const status = make("p", { className: "status", role: "status" });
  const list = make("nav", { className: "documents", ariaLabel: "Documents" });
  const filter = make("input", {
    type: "search",
    placeholder: "Find a document",
    ariaLabel: "Find a document",
    oninput: draw,
  });
  function draw() {
    const matching = ids.filter((id) => id.toLowerCase().includes(filter.value.trim().toLowerCase()));
    status.textContent = ids.length
      ? counted(matching.length, "document", "documents")
      : "Nothing has been shared with you yet.";
    list.replaceChildren();
    appendPaged(list, matching, (id) =>
      make(
        "div",
        {},
        make("a", { href: `#doc=${encodeURIComponent(id).replaceAll("%2F", "/")}` }, make("bdi", {}, id)),
      ),
    );
  }
  draw();
  return [ids.length >= FILTER_FROM_DOCUMENTS && make("div", { className: "tools" }, filter), status, list];
}

function backLink() {
  // With no fragment in the address, following the link would change nothing.
  return make("a", { href: "#", className: "back", onclick: () => void (location.hash || route()) }, "All documents");
}

/** @param {boolean} enrolled @param {string | null} name */
function account(enrolled, name = null) {
  if (enrolled) {
    const who = name !== null && make("p", {}, "This browser reads as ", make("bdi", {}, name), ".");
    return make("footer", {}, who, button("Remove my access from this browser", askToForget));
  }
  const code = make("input", {
    id: "code",
    placeholder: "pp1-…",
    required: true,
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: false,
  });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    enrolWith(code.value.replace(/^.*#code=/, ""), false);
  };
  const form = make(
    "form",
    { onsubmit },
    make("label", { htmlFor: "code" }, "Have an invitation code?"),
    code,
    make("button", {}, "Use it"),
  );
  return settings.service !== null && make("footer", {}, form);
}

/** What is on the screen is not called verified after the owner's word has run out. */
function checkExpiry() {
  if (Date.now() > shownUntil) route();
}

addEventListener("hashchange", route);
document.addEventListener("visibilitychange", checkExpiry);
setInterval(checkExpiry, EXPIRY_CHECK_MILLISECONDS);
route();
