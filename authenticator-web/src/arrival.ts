// The ways in which something arrives: in the address, from the page that opened this one, or as text.

import { parseShareLink } from "keystead";
import { parseServerUrl } from "keystead/signer";

/** Milliseconds. An app's page answers at once, unless it cannot hear this one. */
const OPENER_PATIENCE = 10_000;
/** Room for the longest link with every byte encoded twice over. */
const MAX_TEXT = 32 * 1024;

export interface Invite {
  url: string;
  invite: string | undefined;
}

export interface Incoming {
  link: string;
  /** Only the browser sets this, and only for a link that the opener handed over. */
  origin?: string;
}

export type Arrival =
  ({ kind: "invite" } & Invite) | ({ kind: "request" } & Incoming) | { kind: "share"; link: string };

/** What was scanned or pasted: a request, a share link, or a link to an authenticator that holds one or an invite. */
export function interpret(text: string): Arrival {
  const clean = unwrapped(text);
  const carried = /^https?:/i.test(clean) ? fromFragment(clean.slice(clean.indexOf("#") + 1)) : undefined;
  return carried ?? fromLink(clean);
}

/** Takes the fragment out of the address, so that its secret stays out of bookmarks and is not used twice. */
export function takeFragment(): string {
  const fragment = location.hash.slice(1);
  if (fragment) history.replaceState(null, "", location.pathname);
  return fragment;
}

export function fromFragment(fragment: string): Arrival | undefined {
  const values = new URLSearchParams(fragment.replace(/&(amp;)+/gi, "&"));
  const [url, link] = [values.get("signup"), values.get("link")];
  if (url) return { kind: "invite", url: parseServerUrl(url), invite: values.get("invite") ?? undefined };
  return link ? fromLink(unwrapped(link)) : undefined;
}

/** Asks the opener for its link. The browser vouches for the origin of the reply, and no other window is heard. */
export function fromOpener(signal: AbortSignal): Promise<Arrival> {
  const opener = window.opener as Window | null;
  return new Promise((resolve, reject) => {
    const silence = new Error('the app did not hand its request over. Go back to it, and choose "Use this link"');
    if (!opener) return reject(silence);
    setTimeout(() => reject(silence), OPENER_PATIENCE);
    const hear = ({ source, origin, data }: MessageEvent): void => {
      const isLink = data?.type === "keystead-link-v1" && typeof data.link === "string";
      if (source === opener && isLink) resolve({ kind: "request", link: data.link, origin });
    };
    addEventListener("message", hear, { signal });
    opener.postMessage("keystead-ready-v1", "*");
  });
}

function unwrapped(text: string): string {
  if (text.length > MAX_TEXT) throw new Error("this is too long to be a link");
  return text.replace(/^[\s"'<]+|(?<![\s"'>])[\s"'>]+$/g, "");
}

function fromLink(link: string): Arrival {
  if (/^https?:/i.test(link) && link.includes("share=")) {
    parseShareLink(link);
    return { kind: "share", link };
  }
  // The sign-in element copies a whole command, which is as likely to be pasted here as into a terminal.
  const [request] = /(keystead|pubky\w+):\/\/[^']*/i.exec(link) ?? [];
  if (!request) throw new Error("this is not a sign-in link, an invite or a share link");
  return { kind: "request", link: request };
}
