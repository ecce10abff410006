// The first screen of a browser that holds no key.

import type { Invite } from "../arrival.js";
import { choice, notice, rows } from "../controls.js";
import { h } from "../dom.js";
import { formerHomeserver } from "../saved.js";
import { show } from "../screen.js";
import { host, name } from "../text.js";
import { showCreate } from "./create.js";
import { showJoin } from "./join.js";
import type { Done } from "./protect.js";
import { showRestore } from "./restore.js";

interface Situation {
  invite: Invite | undefined;
  /** What will be opened once there is a key. */
  waiting: "app" | "folder" | undefined;
}

export function showWelcome({ invite, waiting }: Situation, done: Done): void {
  const former = formerHomeserver();
  const isOffer = invite !== undefined && waiting === "app";
  // An app's suggestion of a homeserver is no evidence of where an existing account is.
  const known = former ?? (isOffer ? undefined : invite?.url) ?? "";
  const title = former
    ? "This browser has lost its key"
    : invite && !isOffer
      ? ["You are invited", h("small", "to ", name(host(invite.url)))]
      : "One key for your apps and files";
  const lead = former
    ? `Its storage was cleared. Your account and files at ${host(former)} are safe: restore with your phrase, or join from another device.`
    : "Keystead signs you in to apps with a key that you hold, and keeps their files on a homeserver that you choose. This page guards that key and asks you before any app gets in.";

  show(
    { title, emblem: former ? ["warning", "caution"] : ["key"], isFirst: true },
    h("p.quiet", lead),
    waiting &&
      notice(
        "info",
        "info",
        waiting === "app"
          ? "An app is waiting. Its request opens once this browser has a key."
          : "The shared folder opens once this browser has a key.",
      ),
    rows([
      choice(
        "plus",
        "Create an account",
        invite ? ["At ", name(host(invite.url))] : "With an invite, or on an open homeserver",
        () => showCreate(invite, isOffer, done),
      ),
      choice("key", "Restore with your phrase", "The twelve words that you noted", () => showRestore(known, done)),
      choice("device", "Join from another device", "Approve this browser where your key is", () =>
        showJoin(known, undefined, done),
      ),
    ]),
    !former &&
      h(
        "small",
        "Used this page before? Browsers sometimes clear a site's storage. Your account is safe: restore it, or join again.",
      ),
  );
}
