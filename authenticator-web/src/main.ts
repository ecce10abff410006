// Decides which screen comes first, from what has arrived and what this browser holds.

import { type Arrival, fromFragment, fromOpener, takeFragment } from "./arrival.js";
import { fill, h } from "./dom.js";
import { type Saved, load } from "./saved.js";
import { showBusy, showFailure } from "./screen.js";
import { showJoinFolder } from "./screens/folder.js";
import { showHome } from "./screens/home.js";
import { showEnded } from "./screens/renew.js";
import { showReview } from "./screens/review.js";
import { showWelcome } from "./screens/welcome.js";
import { host } from "./text.js";

/** What arrived in a browser without a key. It outlasts a step back to the first screen. */
let waiting: Arrival | undefined;

async function start(): Promise<void> {
  const fragment = takeFragment();
  const handing = fragment === "opener" ? fromOpener(showBusy("Waiting for the app…")) : Promise.resolve(undefined);
  // An opener may navigate this window, and so put another request under a prompt that has been read.
  // Chromium stops it once it is dropped.
  const handed = await handing.finally(() => (window.opener = null));
  return route(handed ?? fromFragment(fragment) ?? waiting);
}

async function route(arrival: Arrival | undefined): Promise<void> {
  waiting = undefined;
  const saved = await load();
  const resume = (): Promise<void> => open(arrival?.kind === "invite" ? undefined : arrival);
  if (!saved) {
    showWelcome(arrival, resume);
    waiting = arrival;
    return;
  }
  if (saved.account.device.expiresAt <= new Date()) return showEnded(saved, "expired", resume);
  if (!arrival) return showHome(saved, open);
  if (arrival.kind === "request") return showReview(saved, arrival, resume);
  if (arrival.kind === "share") return showJoinFolder(saved, arrival.link);
  refuseInvite(saved);
}

function refuseInvite({ account }: Saved): void {
  const cause = `it holds a key for your account at ${host(account.homeserver.url)}, and no link can change that`;
  const advice = "To use the invite, open it in another browser, or first remove this browser's key in Settings.";
  showFailure("This browser has an account already", new Error(cause), h("p", advice));
}

function open(arrival?: Arrival): Promise<void> {
  return route(arrival).catch(refuse);
}

function refuse(error: unknown): void {
  showFailure("This cannot be opened", error);
}

const main = document.querySelector("main")!;
// A host may not send `frame-ancestors`, and a page's own policy cannot say it.
if (top !== self) fill(main, h("p", "The authenticator does not run inside another page."));
else if (!isSecureContext) fill(main, h("p", "The authenticator must be served over HTTPS."));
else {
  // A new fragment also comes as this event.
  addEventListener("popstate", () => void start().catch(refuse));
  start().catch(refuse);
}
