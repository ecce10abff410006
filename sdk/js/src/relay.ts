// The app's side of the relay's inbox routes.

import { KeysteadError } from "./errors.js";
import { toPayload } from "./net/call.js";
import { type Send, fetchBytes, sender } from "./net/http.js";
import { now, persist, sleep } from "./net/time.js";
import { MAX_MESSAGE } from "./protocol/signed.js";

/** Seconds after which a long poll, 25 by default, counts as lost. */
const POLL_TIMEOUT = 60;
/** Seconds for which a relay that is down may hold up a result that is already known. */
const COURTESY = 3;

/** Waits for the inbox's message, through timeouts and outages. */
export function receive(inbox: string, signal: AbortSignal): Promise<Uint8Array> {
  return persist(async () => {
    for (;;) {
      const askedAt = now();
      try {
        return await fetchBytes(at(inbox), "", { signal }, MAX_MESSAGE, POLL_TIMEOUT);
      } catch (error) {
        if (!(error instanceof KeysteadError && error.status === 408)) throw error;
        // A relay that gives up at once must not be asked in a tight loop.
        if (now() - askedAt < 2) await sleep(0.5, signal);
      }
    }
  }, signal);
}

/** Posts once. A failure is dropped: the other side then only learns less. */
export async function notify(inbox: string, message: Uint8Array): Promise<void> {
  const call = { method: "POST", headers: { "if-none-match": "*" }, body: toPayload(message) };
  await fetchBytes(at(inbox), "", call, MAX_MESSAGE, COURTESY).catch(() => undefined);
}

/** A failure is dropped: the message then only stays until it expires. */
export async function acknowledge(inbox: string): Promise<void> {
  await fetchBytes(at(inbox), "", { method: "DELETE" }, MAX_MESSAGE, COURTESY).catch(() => undefined);
}

function at(inbox: string): Send {
  return sender({ url: inbox });
}
