// What this browser keeps for one owner, in IndexedDB: its trust state, and its keys once it has enrolled.

/** @import { SubjectKeys } from "../keys.js" */
/** @import { Trust } from "../trust.js" */
import { parseInvitation } from "../enrolment.js";
import { ProofpressError } from "../errors.js";
import { Site, subjectKeys } from "../site.js";
import { ANONYMOUS, knownChain, pin } from "../trust.js";

/** @typedef {{ site: string, service: string | null, owner: string }} Settings */
/** An invitation is known by its public key, so its code is never stored. @typedef {{ invitation: string, keys: SubjectKeys }} Enrolment */
/** @typedef {{ trust?: Trust, enrolment?: Enrolment, pending?: Enrolment[] }} Kept */

export class Session {
  #settings;
  #name;

  /** @param {Settings} settings */
  constructor(settings) {
    this.#settings = settings;
    this.#name = knownChain(pin(settings.owner)).first;
  }

  /** @template T @param {(site: Site, kept: Kept) => Promise<T>} use */
  async withSite(use) {
    if (!isSecureContext || !navigator.locks)
      throw new ProofpressError("unsupported", "the page needs HTTPS, and Web Locks");
    // Tabs take turns, or one could write an older trust state over another's.
    return navigator.locks.request(`proofpress ${this.#name}`, async () => {
      const kept = await this.#load();
      const site = new Site(this.#settings.site, this.#settings.owner, {
        trust: kept.trust,
        keys: kept.enrolment?.keys,
      });
      try {
        return await use(site, kept);
      } finally {
        await this.#save({ ...kept, trust: site.trust });
      }
    });
  }

  async isEnrolled() {
    return Boolean((await this.#load()).enrolment);
  }

  /**
   * Gives false, and does nothing, if the code would replace another enrolment and may not.
   * @param {string} code @param {boolean} mayReplace
   */
  enrol(code, mayReplace) {
    return this.withSite(async (site, kept) => {
      const { service } = this.#settings;
      if (!service) throw new ProofpressError("input", "this page was made with no service at which to enrol");
      const invitation = (await parseInvitation(code)).keys.signingPublic;
      if (kept.enrolment?.invitation === invitation) return true;
      if (kept.enrolment && !mayReplace) return false;
      const others = kept.pending?.filter((each) => each.invitation !== invitation) ?? [];
      const enrolment = kept.pending?.find((each) => each.invitation === invitation) ?? {
        invitation,
        keys: await subjectKeys(),
      };
      kept.pending = [...others, enrolment];
      await this.#save(kept);
      await site.enrol(service, code, enrolment.keys);
      Object.assign(kept, { enrolment, pending: others });
      navigator.storage?.persist?.().catch(() => {});
      return true;
    });
  }

  /** Deletes the keys and the token. What has been learned of the owner stays, so a rollback is still noticed. */
  forget() {
    return navigator.locks.request(`proofpress ${this.#name}`, async () => {
      const { trust } = await this.#load();
      await this.#save({ trust: trust && { ...trust, token: ANONYMOUS, enrolled: 0 } });
    });
  }

  /** @returns {Promise<Kept>} */
  async #load() {
    return (await inStore("readonly", (store) => store.get(this.#name))) ?? {};
  }

  /** @param {Kept} kept */
  #save(kept) {
    return inStore("readwrite", (store) => store.put(kept, this.#name));
  }
}

/** @param {IDBTransactionMode} mode @param {(store: IDBObjectStore) => IDBRequest} ask @returns {Promise<any>} */
function inStore(mode, ask) {
  return new Promise((resolve, reject) => {
    const opening = indexedDB.open("proofpress", 1);
    opening.onupgradeneeded = () => opening.result.createObjectStore("owners");
    opening.onerror = () => reject(opening.error);
    opening.onsuccess = () => {
      try {
        const transaction = opening.result.transaction("owners", mode, { durability: "strict" });
        const request = ask(transaction.objectStore("owners"));
        transaction.oncomplete = () => resolve(request.result);
        transaction.onabort = () => reject(transaction.error);
      } catch (error) {
        reject(error);
      } finally {
        opening.result.close();
      }
    };
  }).catch((error) =>
    Promise.reject(new ProofpressError("unsupported", `this browser will not store data (${error})`)),
  );
}
