// The relay's inbox routes. Each function takes one inbox.

import { KeysteadError, hasCode } from "./errors.js";
import type { Server } from "./net/address.js";
import { toPayload } from "./net/call.js";
import { bareRefusal, fetchBytes, sender } from "./net/http.js";
import { now, persist, retry, sleep } from "./net/time.js";
import { inboxes } from "./protocol/inboxes.js";
import type { Link } from "./protocol/link.js";
import { MAX_MESSAGE } from "./protocol/signed.js";

/** Seconds after which a long poll, 25 by default, counts as lost. */
const POLL_TIMEOUT = 60;
/** Seconds for which a relay that is down may hold up a result that is already known. */
const COURTESY = 3;
/** Seconds for an answer that the relay can give at once. */
const GLANCE = 10;

/** Waits for the inbox's message, through timeouts and outages. */
export function receive(inbox: Server, signal: AbortSignal): Promise<Uint8Array> {
  return persist(async () => {
    for (;;) {
      const askedAt = now();
      try {
        return await fetchBytes(sender(inbox), "", { signal }, MAX_MESSAGE, POLL_TIMEOUT);
      } catch (error) {
        if (!(error instanceof KeysteadError && error.status === 408)) throw error;
        // A relay that gives up at once must not be asked in a tight loop.
        if (now() - askedAt < 2) await sleep(0.5, signal);
      }
    }
  }, signal);
}

/** Whether anything was posted to the inbox. */
export async function isUsed(inbox: Server, signal?: AbortSignal): Promise<boolean> {
  try {
    const reply = await retry(() => fetchBytes(sender(inbox), "/ack", { signal }, MAX_MESSAGE, GLANCE), signal);
    if (/^(true|false)$/.test(new TextDecoder().decode(reply))) return true;
  } catch (error) {
    if (!(error instanceof KeysteadError) || !hasCode(error, "inbox_not_found", "not_found", "bad_reply")) throw error;
    // Pubky's relay sends no problem document, so a bare 404 is an empty inbox too.
    if (error.code === "inbox_not_found" || error.message === bareRefusal(404)) return false;
  }
  throw new KeysteadError("bad_reply", "the relay's address leads to no inboxes; it usually ends in /inbox");
}

/** Fails unless the link's relay is up and has inboxes, so that no QR is shown that could never be answered. */
export async function checkRelay(link: Link, signal: AbortSignal | undefined): Promise<void> {
  await isUsed({ url: inboxes(link).answer }, signal).catch((cause: unknown) => {
    if (!hasCode(cause, "network", "unavailable")) throw cause;
    throw new KeysteadError("network", `the relay at ${link.relay} does not answer`, { retryable: true, cause });
  });
}

/** Claims the inbox. The relay takes the same message twice, so this is safe to repeat. */
export async function post(inbox: Server, message: Uint8Array, seconds = GLANCE): Promise<void> {
  const call = { method: "POST", headers: { "if-none-match": "*" }, body: toPayload(message) };
  await fetchBytes(sender(inbox), "", call, MAX_MESSAGE, seconds);
}

/** Posts once. A failure is dropped: the other side then only learns less. */
export async function notify(inbox: Server, message: Uint8Array): Promise<void> {
  await post(inbox, message, COURTESY).catch(() => undefined);
}

/** A failure is dropped: the message then only stays until it expires. */
export async function acknowledge(inbox: Server): Promise<void> {
  await fetchBytes(sender(inbox), "", { method: "DELETE" }, MAX_MESSAGE, COURTESY).catch(() => undefined);
}
