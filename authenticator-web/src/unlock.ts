// Getting a key for one task. Nothing keeps it afterwards.

import { type Account, type Key, Signer, keyFromPhrase } from "keystead/signer";
import { ask, input, labelled, textArea } from "./controls.js";
import { h } from "./dom.js";
import { openWithPasskey, openWithPassphrase } from "./lock.js";
import { type Saved, current } from "./saved.js";
import { whileShown } from "./screen.js";

/** This browser's own key, for the passkey or the passphrase. */
export async function unlock(saved: Saved): Promise<Signer> {
  return Signer.device(await openKey(saved), (await current(saved)).certificate);
}

function openKey({ key }: Saved): Promise<Key> {
  if (key.passkey) return openWithPasskey(key, key.passkey, whileShown());
  const field = input({ type: "password", autocomplete: "current-password", required: "" });
  return ask("Unlock your key", labelled("Passphrase", field), "Unlock", () => openWithPassphrase(key, field.value));
}

/** The account's root key, for the recovery phrase. */
export function unlockRoot({ user, homeserver }: Account): Promise<Signer> {
  const { field, label } = phraseField();
  return ask(
    "This takes your recovery phrase",
    [h("p", "Only your account's root key can approve a device."), label],
    "Continue",
    async () => {
      const key = await keyFromPhrase(field.value);
      if (key.publicKey !== user) throw new Error("that is the recovery phrase of another account");
      return Signer.root(key, homeserver);
    },
  );
}

export function phraseField(): { field: HTMLTextAreaElement; label: HTMLElement } {
  const field = textArea({ rows: "3", required: "" });
  const hint = `Twelve words. ${location.host} uses them once and does not keep them.`;
  return { field, label: labelled("Recovery phrase", field, hint) };
}
