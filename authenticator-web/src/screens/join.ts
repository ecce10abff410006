// Becoming a device by asking the one that has the root key.

import { type Account, type Device, type Key, joinAsDevice, randomKey } from "keystead/signer";
import { button, copyButton, facts, form, notice } from "../controls.js";
import { h, set } from "../dom.js";
import { show, showFailure } from "../screen.js";
import { day, host, literal, name } from "../text.js";
import { addressField } from "./address.js";
import { type Done, browserName, showProtect } from "./protect.js";

/** `user` is the only account to accept, if one is known. */
export function showJoin(url: string, user: string | undefined, done: Done): void {
  const address = addressField(url);
  const next = async (): Promise<void> => showLink(`${(await address.find()).homeserver.url}/inbox`, user, done);
  show(
    { title: "Join from another device" },
    h(
      "p.quiet",
      "You approve this browser with the ",
      h("code", "keystead"),
      " command, on the machine that has your key. Your phrase is never typed here.",
    ),
    form(address.label, "Continue", next),
  );
}

async function showLink(relay: string, user: string | undefined, done: Done): Promise<void> {
  const key = randomKey();
  const request = await joinAsDevice({ key, name: browserName(), relay, user });
  const command = `keystead approve --manage '${request.link}'`;
  const qr = set(h("img.qr"), {
    src: `data:image/svg+xml,${encodeURIComponent(request.qrSvg())}`,
    alt: "QR code of this browser's request",
  });
  const signal = show(
    { title: "Approve this browser" },
    h("div.card.centred", qr, h("small", "The other screen must show"), h("p.digits", request.requestCode)),
    copyButton("Copy command", command, "primary"),
    h(
      "p.quiet",
      "Run it where your key is. Without ",
      h("code", "--manage"),
      ", this browser can approve apps but not list or revoke them.",
    ),
    h("details", h("summary", "Show the command"), h("div.card", h("code", command))),
  );
  signal.addEventListener("abort", () => void request.cancel());
  request.wait({ signal }).then(
    (account) => (user ? showProtect(key, account.device.certificate, done) : showWhose(key, account, done)),
    (error: unknown) =>
      signal.aborted ||
      showFailure(
        "This browser was not approved",
        error,
        button("Try again", () => showLink(relay, user, done), "primary"),
      ),
  );
}

/** Anyone who saw the link can certify this browser, and would then get the files of its apps. */
function showWhose(key: Key, { user, homeserver, device }: Account & { device: Device }, done: Done): void {
  const refuse = (): void =>
    showFailure(
      "The approval was not kept",
      new Error("if someone else answered first, join again where nobody sees your screen"),
    );
  show(
    { title: "Is this your account?" },
    facts(
      ["Account", literal(user)],
      ["Homeserver", name(host(homeserver.url))],
      ["Can grant", literal(device.capabilities || "nothing")],
      ["Until", day(device.expiresAt)],
    ),
    notice(
      "caution",
      "warning",
      h(
        "p",
        "Anyone who saw the code could have answered it. Compare the account with what ",
        h("code", "keystead whoami"),
        " shows on your other device.",
      ),
    ),
    h(
      "div.pair",
      button("No", refuse),
      button("Yes, it is mine", () => showProtect(key, device.certificate, done), "primary"),
    ),
  );
}
