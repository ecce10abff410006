// The first screen of a browser that holds no key.

import { signUpOffer } from "keystead/signer";
import type { Arrival } from "../arrival.js";
import { choice, notice, rows } from "../controls.js";
import { h } from "../dom.js";
import { formerHomeserver } from "../saved.js";
import { show } from "../screen.js";
import { host, name } from "../text.js";
import { showCreate } from "./create.js";
import { showJoin } from "./join.js";
import type { Done } from "./protect.js";
import { showRestore } from "./restore.js";

const WAITING = {
  request: "An app is waiting. Its request opens once this browser has a key.",
  share: "The shared folder opens once this browser has a key.",
};

export function showWelcome(arrival: Arrival | undefined, done: Done): void {
  const former = formerHomeserver();
  const invite = arrival?.kind === "invite" ? arrival : undefined;
  const offer = arrival?.kind === "request" ? signUpOffer(arrival.link, arrival) : undefined;
  const suggested = invite ?? offer;
  // Anyone can send an invite or an offer, so neither is evidence of where an existing account is.
  const known = former ?? "";

  const waiting = arrival && arrival.kind !== "invite" && notice("info", "info", WAITING[arrival.kind]);
  const where = suggested ? ["At ", name(host(suggested.url))] : "With an invite, or on an open homeserver";
  const create = choice("plus", "Create an account", where, () => showCreate(suggested, offer !== undefined, done));
  const comeBack = [
    choice("key", "Restore with your phrase", "The twelve words that you noted", () => showRestore(known, done)),
    choice("device", "Join from another device", "One that has your key", () => showJoin(known, undefined, done)),
  ];
  if (former) {
    show(
      { title: "This browser has lost its key", emblem: ["warning", "caution"], isFirst: true },
      h("p.quiet", `Its storage was cleared. Your account and files at ${host(former)} are safe.`),
      waiting,
      rows([...comeBack, create]),
    );
    return;
  }
  const title = invite
    ? ["You are invited", h("small", "to ", name(host(invite.url)))]
    : "One key for your apps and files";
  show(
    { title, emblem: ["key"], isFirst: true },
    h(
      "p.quiet",
      "Keystead signs you in to apps with a key that you hold, and keeps their files on a homeserver that you choose. This page guards that key, and asks you before any app gets in.",
    ),
    waiting,
    rows([create, ...comeBack]),
    h(
      "small",
      "Used this page before? Then the browser has cleared its storage. Your account is safe: restore it, or join again.",
    ),
  );
}
