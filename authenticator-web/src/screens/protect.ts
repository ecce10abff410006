// The last step of every way to a key: locking it and saving it.

import { type Key, type Signer, randomKey, readCertificate } from "keystead/signer";
import { button, form, input, labelled, notice } from "../controls.js";
import { h } from "../dom.js";
import { type LockedKey, lockWithPasskey, lockWithPassphrase } from "../lock.js";
import { saveDevice } from "../saved.js";
import { show } from "../screen.js";
import { host } from "../text.js";

/** What follows once this browser has a key. */
export type Done = () => Promise<void>;
type Keep = (locked: LockedKey) => Promise<void>;

const MIN_PASSPHRASE = 10;

/** With the phrase, a browser becomes a device that can do all that a device can. */
export const FULL_RIGHTS = { capabilities: "/:rw", manage: true };

/** The root key goes no further than this. */
export async function certifyThisBrowser(root: Signer, done: Done): Promise<void> {
  const key = randomKey();
  showProtect(key, await root.certify(key.publicKey, browserName(), FULL_RIGHTS), done);
}

/** A name by which to know this browser in the list of devices. */
export function browserName(): string {
  const first = (...names: string[]): string | undefined => names.find((name) => navigator.userAgent.includes(name));
  const browser = first("Firefox", "Edg", "Chrome", "Safari")?.replace("Edg", "Edge") ?? "browser";
  const system = first("iPhone", "iPad", "Android", "Windows", "Mac", "Linux");
  return (system ? `${browser}-on-${system}` : browser).toLowerCase();
}

export function showProtect(key: Key, certificate: string, done: Done): void {
  const keep: Keep = (locked) => saveDevice(certificate, locked).then(done);
  // A passkey belongs to a domain, so a page at a bare address can have none.
  if (!("PublicKeyCredential" in window) || /^[\d.]+$|^\[/.test(location.hostname)) {
    return showPassphrase(key, keep, "This browser cannot use a passkey here.");
  }
  const { user, homeserver } = readCertificate(certificate);
  const usePasskey = async (): Promise<void> => {
    const locked = await lockWithPasskey(key, `${user.slice(0, 8)} at ${host(homeserver.url)}`, signal);
    return locked ? keep(locked) : showPassphrase(key, keep, "That passkey cannot lock a key. You can delete it.");
  };
  const signal = show(
    { title: "Protect this browser's key", emblem: ["verified"] },
    h("p.quiet", "A passkey keeps the key locked. Each approval then asks for your fingerprint, face or PIN."),
    button("Use a passkey", usePasskey, "primary"),
    button("Use a passphrase instead", () => showPassphrase(key, keep), "plain"),
  );
}

function showPassphrase(key: Key, keep: Keep, why?: string): void {
  const field = (): HTMLInputElement => input({ type: "password", autocomplete: "new-password", required: "" });
  const [first, again] = [field(), field()];
  const save = async (): Promise<void> => {
    if (Array.from(first.value).length < MIN_PASSPHRASE)
      throw new Error(`a passphrase has at least ${MIN_PASSPHRASE} characters`);
    if (first.value !== again.value) throw new Error("the two passphrases differ");
    await keep(await lockWithPassphrase(key, first.value));
  };
  show(
    { title: "Choose a passphrase" },
    why && notice("info", "info", why),
    h("p.quiet", "It locks this browser's key, and each approval asks for it. It is not your recovery phrase."),
    form(
      [
        labelled("New passphrase", first, "A few unrelated words are strong and easy to type."),
        labelled("Once more", again),
      ],
      "Save",
      save,
    ),
  );
}
