import { ask, button, choice, copyButton, facts, rows } from "../controls.js";
import { h } from "../dom.js";
import { type Saved, forget, update } from "../saved.js";
import { goHome, show } from "../screen.js";
import { day, host, literal, name } from "../text.js";
import { unlock } from "../unlock.js";
import type { Done } from "./protect.js";
import { showRenew } from "./renew.js";

export function showSettings(saved: Saved, done: Done): void {
  const { user, homeserver, device } = saved.account;
  const lock = saved.key.passkey ? "passkey" : "passphrase";
  const toggle = async (): Promise<void> => {
    // Dropping a defence takes as much as an approval does.
    if (saved.onlyAttested) await unlock(saved);
    const change = { onlyAttested: !saved.onlyAttested };
    await update(saved, () => change);
    showSettings({ ...saved, ...change }, done);
  };
  const remove = async (): Promise<void> => {
    const warning =
      "You will need your recovery phrase, or another device, to come back. Apps that this browser approved stay signed in, unless you first revoke it under Devices.";
    await ask("Remove the key?", h("p", warning), "Remove", () => forget(saved), "danger");
    goHome();
  };
  show(
    { title: "Settings" },
    h(
      "section",
      h("h2", "Account"),
      facts(["Key", literal(user)], ["Homeserver", [name(host(homeserver.url)), literal(homeserver.key)]]),
      copyButton("Copy your public key", user),
    ),
    h(
      "section",
      h("h2", "This browser"),
      facts(
        ["Name", device.name],
        ["Key", literal(device.key)],
        ["Can grant", literal(device.capabilities || "nothing")],
        ["Locked by", `A ${lock}`],
        ["Until", day(device.expiresAt)],
      ),
    ),
    h(
      "section",
      h("h2", "Against phishing"),
      h(
        "div.card",
        h("b", `Only apps on this device: ${saved.onlyAttested ? "on" : "off"}`),
        h(
          "small",
          "When on, every request is refused unless the app's own page opened this one, so that your browser can say who asks. Scanned and pasted requests stop working.",
        ),
        button(saved.onlyAttested ? "Turn off" : "Turn on", toggle),
      ),
    ),
    rows([
      choice("verified", "Renew this browser", "For another year", () => showRenew(saved, true, done)),
      choice("key", `Lost the ${lock}?`, "Replace this browser's key", () => showRenew(saved, false, done)),
    ]),
    button("Remove the key from this browser", remove, "danger"),
  );
}
