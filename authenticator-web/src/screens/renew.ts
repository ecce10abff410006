// The ways back for a browser whose certificate is ending, has ended or was revoked.

import { hasCode } from "keystead";
import { ask, button, choice, rows } from "../controls.js";
import { h } from "../dom.js";
import { type Saved, current, forget, update } from "../saved.js";
import { goHome, show } from "../screen.js";
import { day } from "../text.js";
import { unlockRoot } from "../unlock.js";
import { showJoin } from "./join.js";
import { type Done, FULL_RIGHTS, certifyThisBrowser } from "./protect.js";

export function showEnded(saved: Saved, how: "expired" | "revoked", done: Done): void {
  const cause =
    how === "expired"
      ? `Its approval ran out on ${day(saved.account.device.expiresAt)}.`
      : "It was revoked, or its account is gone or disabled.";
  const remove = async (): Promise<void> => {
    await ask(
      "Remove the key?",
      h("p", "This page will start afresh. Your account stays as it is."),
      "Remove",
      () => forget(saved),
      "danger",
    );
    goHome();
  };
  show(
    { title: "This browser can no longer sign you in", emblem: ["warning", "caution"], isFirst: true },
    h("p.quiet", `${cause} Approve it again to go on.`),
    ways(saved, how === "expired", done),
    button("Remove the key from this browser", remove, "plain"),
  );
}

/** `keepsKey` is false for someone who can no longer unlock it. */
export function showRenew(saved: Saved, keepsKey: boolean, done: Done): void {
  const lead = keepsKey
    ? `Its approval runs out on ${day(saved.account.device.expiresAt)}. Apps that it approved must sign in again by then.`
    : "This browser gets a new key, with a new passkey or passphrase. Revoke the old one afterwards, under Devices.";
  show(
    { title: keepsKey ? "Renew this browser" : "Replace this browser's key" },
    h("p.quiet", lead),
    ways(saved, keepsKey, done),
  );
}

function ways(saved: Saved, keepsKey: boolean, done: Done): HTMLElement {
  const { account, key } = saved;
  const usePhrase = async (): Promise<void> => {
    const root = await unlockRoot(account);
    await current(saved);
    if (!keepsKey) return certifyThisBrowser(root, done);
    try {
      const certificate = await root.certify(key.publicKey, account.device.name, FULL_RIGHTS);
      await update(saved, () => ({ certificate }));
    } catch (error) {
      // A revocation is for good, so that takes a new key.
      if (hasCode(error, "device_revoked")) return certifyThisBrowser(root, done);
      throw error;
    }
    await done();
  };
  return rows([
    choice("key", "Use your recovery phrase", "Full rights, for a year", usePhrase),
    choice("device", "Approve from another device", "Where your key is", () =>
      showJoin(account.homeserver.url, account.user, done),
    ),
  ]);
}
