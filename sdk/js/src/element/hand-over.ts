// Opening an authenticator on this device. The browser tells it which origin the link came from.

import { ensure, parsing, quoted } from "../errors.js";
import { isSecure } from "../net/address.js";

const CHOICE = "keystead-authenticator";

/** The origin of an authenticator, from an address as people type it. */
export function parseAuthenticator(text: string): string {
  const refusal = `${quoted(text)} is not an authenticator's address, such as https://auth.example.com`;
  const { origin } = parsing(refusal, () => new URL(text.includes("://") ? text.trim() : `https://${text.trim()}`));
  ensure(isSecure(origin), "malformed", refusal);
  return origin;
}

/** The authenticator that the user chose over the app's suggestion, if any. */
export function chosen(): string | undefined {
  try {
    return parseAuthenticator(localStorage.getItem(CHOICE) ?? "");
  } catch {
    return undefined;
  }
}

export function choose(origin: string | undefined): void {
  try {
    if (origin) localStorage.setItem(CHOICE, origin);
    else localStorage.removeItem(CHOICE);
  } catch {
    // Where storage is blocked, the choice lasts as long as the page.
  }
}

/** Opens `authenticator`, and until `signal` aborts gives `link` to that window, at that origin alone. */
export function handOver(authenticator: string, link: string, signal: AbortSignal): boolean {
  const opened = window.open(`${authenticator}/#opener`);
  const reply = ({ source, data }: MessageEvent): void => {
    if (source === opened && data === "keystead-ready-v1")
      opened?.postMessage({ type: "keystead-link-v1", link }, authenticator);
  };
  addEventListener("message", reply, { signal });
  return opened !== null;
}

/** The way round a blocked pop-up. It proves no origin. */
export function plainAddress(authenticator: string, link: string): string {
  return `${authenticator}/#${new URLSearchParams({ link })}`;
}
