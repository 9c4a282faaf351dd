// Redeems an invitation at the owner's service. The answer counts only if the owner signed it, for this subject's key.

/** @import { SubjectKeys } from "./keys.js" */
/** @import { Trust } from "./trust.js" */
import { sha256, toBase64, toHex, toText } from "./bytes.js";
import { ensure, ProofpressError } from "./errors.js";
import { call, MESSAGE_BYTES } from "./host.js";
import { signature, subjectKeys } from "./keys.js";
import { checkStatement, openMessage, quoted, signedBytes, toNumber } from "./statements.js";
import { chainOf, fingerprint, followRotations, knownChain } from "./trust.js";

const ENROL_ROUTE = "/v1/enrol";
const BASE32_DIGITS = "abcdefghijklmnopqrstuvwxyz234567";

/** An invitation's one-time keys, and the fingerprint of the owner's key. @param {string} code */
export async function parseInvitation(code) {
  const digits = /^pp1-([a-z2-7]{56})$/.exec(code.trim().toLowerCase())?.[1];
  if (!digits) throw new ProofpressError("input", "an invitation code starts with pp1- and has 60 characters");
  const bits = Array.from(digits, (digit) => BASE32_DIGITS.indexOf(digit).toString(2).padStart(5, "0")).join("");
  const bytes = Uint8Array.from(bits.match(/.{8}/g) ?? [], (byte) => Number.parseInt(byte, 2));
  const keys = await subjectKeys(await sha256("proofpress 1 Invitation\0", bytes.subarray(0, 19)));
  return { keys, owner: toHex(bytes.subarray(19)) };
}

/**
 * Gives the trust state of the enrolled subject.
 * @param {Trust} trust @param {string} address @param {string} code @param {SubjectKeys} keys @param {AbortSignal} signal
 * @returns {Promise<Trust>}
 */
export async function redeem(trust, address, code, keys, signal) {
  const invitation = await parseInvitation(code);
  const request = JSON.stringify({ format: 1, key: keys.signingPublic });
  const headers = { "Proofpress-Request": await requestStatement(invitation.keys, address, request) };
  const options = { method: "POST", headers, body: request, signal };
  const { status, body } = await call(address + ENROL_ROUTE, MESSAGE_BYTES, options);
  if (status !== 200) throw refusalOf(status, new TextDecoder().decode(body ?? undefined));
  ensure(body, "the enrolment is too long");

  const message = openMessage(toText(body), "Enrolment");
  const followed = await followRotations(trust, message.keys);
  const [{ current }, offered] = [knownChain(followed), chainOf(message.keys)];
  const configuration = await checkStatement("Configuration", message.statement);
  ensure(configuration.key === current && offered.current === current, "the enrolment is not signed by the owner");
  const owners = await Promise.all(offered.keys.map(fingerprint));
  ensure(owners.includes(invitation.owner), "the invitation is from another owner");
  ensure(configuration.subject_key === keys.signingPublic, "the enrolment is for another key");
  return { ...followed, token: configuration.token, enrolled: toNumber(configuration.serial) };
}

/** @param {SubjectKeys} keys @param {string} address @param {string} body */
async function requestStatement(keys, address, body) {
  const fields = {
    address,
    route: ENROL_ROUTE,
    issued: String(Math.floor(Date.now() / 1000)),
    nonce: crypto.randomUUID(),
    body: toBase64(await sha256(body)),
  };
  const key = keys.signingPublic;
  const signed = {
    ...fields,
    key,
    signature: await signature(keys, signedBytes("Request", Object.values(fields), key)),
  };
  return `<Request${Object.entries(signed)
    .map(([name, value]) => ` ${name}=${quoted(value)}`)
    .join("")}/>`;
}

/** A refusal is not signed, so its words are only quoted. @param {number} status @param {string} body */
function refusalOf(status, body) {
  try {
    const { error, message } = JSON.parse(body);
    const quotation = JSON.stringify(message.slice(0, 400));
    return new ProofpressError(error === "denied" ? "denied" : "transport", `the owner's service says ${quotation}`);
  } catch {
    return new ProofpressError("transport", `the owner's service answered ${status}`);
  }
}
