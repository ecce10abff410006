// From a request's link to its answer.

import { hasCode } from "keystead";
import { type Answered, type Review, type Signer, type Terms, reviewLink } from "keystead/signer";
import type { Incoming } from "../arrival.js";
import { arm, button } from "../controls.js";
import { fill, h, set } from "../dom.js";
import { type Holder, type Saved, rememberHolders } from "../saved.js";
import { show, showBusy, showFailure } from "../screen.js";
import { sentence } from "../text.js";
import { unlock, unlockRoot } from "../unlock.js";
import { narrowing } from "./narrow.js";
import { showOutcome } from "./outcome.js";
import * as prompt from "./prompt.js";
import type { Done } from "./protect.js";
import { showEnded } from "./renew.js";

/** Milliseconds for which an approval waits for a list that only adds to the prompt. */
const LIST_PATIENCE = 10_000;
/** Milliseconds for which a second look at the prompt needs no second unlocking. */
const SECOND_LOOK = 60_000;

export async function showReview(saved: Saved, { link, origin }: Incoming, resume: Done): Promise<void> {
  const signal = showBusy("Checking the request…");
  try {
    if (saved.onlyAttested && origin === undefined) {
      throw new Error(
        'your settings allow only requests from an app on this device. In the app, choose "Open authenticator"',
      );
    }
    const review = await reviewLink(link, saved.account, { origin, signal });
    if (!signal.aborted) showPrompt(saved, review);
  } catch (error) {
    if (signal.aborted) return;
    if (hasCode(error, "device_revoked")) showEnded(saved, "revoked", resume);
    else showFailure("This request is refused", error);
  }
}

function showPrompt(saved: Saved, review: Review): void {
  const { account } = saved;
  const { kind, app } = review.request;
  const choices = narrowing(review, account);
  const [access, warnings] = [h("div.stack"), h("div.stack")];
  const alert = set(h("p"), { role: "alert" });
  let grants = account.device.manage ? saved.holders : undefined;
  let unlocked: Signer | undefined;
  let isAnswering = false;

  function describe(): void {
    try {
      const terms = choices.terms();
      fill(access, kind !== "identity" && prompt.access(review, terms), prompt.holders(review, terms, grants));
      fill(warnings, prompt.warnings(review, terms));
      fill(alert);
    } catch (error) {
      fill(alert, sentence(error));
    }
  }

  async function answer(verdict: "Approved" | "Denied", send: () => Promise<Answered>): Promise<void> {
    signal.throwIfAborted();
    if (isAnswering) return;
    isAnswering = true;
    showOutcome(review, verdict, await send().finally(() => (isAnswering = false)));
  }

  /** Whether the account's grants, listed afresh, show a holder of these folders that the prompt did not name. */
  async function findsNewHolder(signer: Signer, terms: Terms): Promise<boolean> {
    if (kind !== "auth" || !account.device.manage) return false;
    const named = new Set(review.holders(terms, grants ?? []).map((holder) => JSON.stringify(holder)));
    grants = (await liveGrants(saved, signer)) ?? grants;
    return review.holders(terms, grants ?? []).some((holder) => !named.has(JSON.stringify(holder)));
  }

  async function approve(): Promise<void> {
    const terms = choices.terms();
    const signer = unlocked ?? (await (kind === "device" ? unlockRoot(account) : unlock(saved)));
    if (await findsNewHolder(signer, terms)) {
      unlocked = signer;
      setTimeout(() => (unlocked = undefined), SECOND_LOOK);
      describe();
      rearm();
      throw new Error(
        "nothing is approved yet: another app holds some of these files, as is now shown above. Approve again to go on",
      );
    }
    await answer("Approved", () => review.approve(signer, terms));
    if (kind === "auth" && grants) await rememberHolders(saved, [{ app, ...terms }, ...grants]);
  }

  const yes = button("Approve", approve, "primary");
  const no = button("Deny", () => answer("Denied", () => review.deny()));
  const body = h(
    "div.stack",
    prompt.provenance(review),
    prompt.particulars(review, account, choices.lifetime),
    access,
    choices.controls,
    alert,
    warnings,
  );
  body.addEventListener("input", describe);
  describe();
  const signal = show({ title: prompt.title(review) }, body, prompt.question(review), h("div.pair", no, yes));
  const rearm = arm(yes);
  // Once our own answer is on its way, the app's last word is about that answer.
  review.closed({ signal }).then(
    (reason) => isAnswering || showFailure("This request has ended", reason),
    () => undefined,
  );
}

/** Nothing if the homeserver is silent. A refusal that the app would get too spares the user the approval. */
async function liveGrants(saved: Saved, signer: Signer): Promise<Holder[] | undefined> {
  const listing = signer.manage().then((manager) => manager.grants().finally(() => manager.signOut()));
  const late = new Promise<undefined>((resolve) => setTimeout(resolve, LIST_PATIENCE));
  try {
    const grants = await Promise.race([listing, late]);
    if (grants) await rememberHolders(saved, grants);
    return grants;
  } catch (error) {
    if (hasCode(error, "clock_skew", "device_revoked", "account_disabled", "account_moved")) throw error;
    return undefined;
  }
}
