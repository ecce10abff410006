// The words of the consent prompt: who asks, and exactly what would be signed.

import type { Account, Review, Terms } from "keystead/signer";
import { facts, notice, rows } from "../controls.js";
import { type Child, h, icon } from "../dom.js";
import type { Holder } from "../saved.js";
import { host, literal, name, words } from "../text.js";

/** More would push the request itself off the screen. */
const MAX_HOLDERS = 5;
const MAX_REASONS = 8;

export function capabilitiesOf(list: string): { scope: string; actions: string; text: string }[] {
  return list
    .split(",")
    .filter(Boolean)
    .map((text) => {
      const [scope = "", actions = ""] = text.split(":");
      return { scope, actions, text };
    });
}

export function title({ request: { app, kind } }: Review): Child {
  if (kind === "device")
    return ["A new device", h("small", "A machine that calls itself ", h("b", app), " asks to become your device.")];
  return [
    app,
    h(
      "small",
      kind === "auth" ? "asks to sign in to your account." : "asks who you are. It learns your key and gets no access.",
    ),
  ];
}

/** How we know who asks. */
export function provenance({ request: { app }, issuer: { attested, signature, fault } }: Review): Child {
  const say = (headline: string, detail: Child): Child => [h("strong", headline), h("p", detail)];
  if (attested)
    return notice("good", "verified", say("Verified", `Your browser confirms that this request comes from ${app}.`));
  if (signature === "current")
    return notice("good", "verified", say(`Issued by ${app}`, "It is signed with a key that this domain publishes."));
  if (signature === "retired")
    return notice("caution", "unknown", say("Signed with a retired key", `${app} lists that key as retired.`));
  const reason = fault ? ["Its manifest is not available: ", words(fault), "."] : "The link is not signed.";
  return notice("caution", "unknown", say("Unverified", [reason, ` Anyone can make a link that names ${app}.`]));
}

export function particulars({ request, issuer }: Review, account: Account, lifetime: HTMLElement): HTMLElement {
  const own = (text: string): Child => [words(text), h("small", "in the app's own words")];
  return facts(
    issuer.name !== undefined && ["Name", own(issuer.name)],
    request.message !== undefined && ["Message", own(request.message)],
    request.kind === "device" && ["Device key", literal(request.key)],
    ["Account", literal(account.user)],
    ["Homeserver", name(host(account.homeserver.url))],
    request.kind !== "identity" && ["Lasts", [lifetime, h("small", "unless you revoke it")]],
  );
}

export function access(review: Review, terms: Terms): Child {
  const isDevice = review.request.kind === "device";
  const reasons = review
    .reasons(terms)
    .slice(0, MAX_REASONS)
    .map(({ capabilities, description }) =>
      h(
        "div.row",
        h(
          "div",
          h(
            "small",
            "In the app's own words, why it asks for ",
            literal(capabilities.split(",").slice(0, MAX_REASONS).join(", ")),
          ),
          words(description),
        ),
      ),
    );
  const { capabilities, shared } = review.request;
  const isCut =
    JSON.stringify([capabilities, shared]) !== JSON.stringify([review.terms.capabilities, review.terms.shared]);
  return [
    h(
      "section",
      h("h2", isDevice ? "It can do, and let apps do" : "In your storage it can"),
      rows([...deeds(terms.capabilities), ...reasons], "Do nothing that the public cannot"),
    ),
    Object.entries(terms.shared).map(([owner, folders]) =>
      h(
        "section",
        h("h2", "In folders that ", literal(owner), " shares with you, it can, as you"),
        rows(deeds(folders)),
      ),
    ),
    terms.services.length > 0 &&
      h(
        "section",
        h("h2", "It can act as you at these services"),
        rows(terms.services.map((service) => h("div.row", literal(service)))),
      ),
    isCut && notice("info", "info", "It asked for more than this browser may grant. It gets only what is listed."),
    isDevice && !terms.manage && h("p.quiet", "It cannot manage your account."),
  ];
}

/** `grants` are absent if they cannot be listed. */
export function holders(review: Review, terms: Terms, grants: Holder[] | undefined): Child {
  if (review.request.kind !== "auth" || !terms.capabilities) return undefined;
  if (!grants) return h("small", "Whether other apps hold these folders could not be checked.");
  const all = review.holders(terms, grants);
  if (all.length === 0) return undefined;
  const shown = all
    .slice(0, MAX_HOLDERS)
    .map(({ app, capability }) =>
      h("div.row", h("div", words(app), h("small", "already holds ", literal(capability)))),
    );
  const rest = all.length > MAX_HOLDERS && h("div.row.quiet", `and ${all.length - MAX_HOLDERS} more`);
  return h("section", h("h2", "It would share files with"), rows([...shown, rest]));
}

/** Shown last, where a long request cannot scroll them away. */
export function warnings({ request: { app, kind }, issuer }: Review, terms: Terms): Child {
  const reach = capabilitiesOf(terms.capabilities).map(({ scope, actions, text }) => {
    const all = {
      "/": "ALL YOUR FILES, public and private",
      "/priv/": "ALL YOUR PRIVATE FILES",
      "/pub/": actions.includes("w") && "ALL YOUR PUBLIC FILES",
    }[scope];
    return all && `${text} lets it ${verbs(actions)} ${all}, from every app.`;
  });
  const idle = capabilitiesOf(terms.capabilities).find(({ scope }) => !/^\/($|pub\/|priv\/)/.test(scope));
  return [
    issuer.signature === "retired" && `${app} no longer uses the key that signed this. Someone else may have it.`,
    /(^|\.)xn--/.test(app) && `${app} is punycode for non-ASCII letters, and may imitate another name.`,
    kind === "device" &&
      "THIS IS A DEVICE, NOT AN APP. It will approve apps and sign in to services as you, without asking here. Only approve a machine or a browser of your own.",
    terms.manage && "It can MANAGE your account: revoke apps and devices, make tokens, share.",
    ...reach,
    idle && [literal(idle.text), " opens nothing: all files lie below /pub/ or /priv/."],
  ].map((warning) => warning && notice("alarm", "warning", h("p", h("strong", "Warning: "), warning)));
}

export function question({ request: { code, requireCode } }: Review): HTMLElement {
  return h(
    "div.card.centred",
    h("p", h("b", "Did you start this yourself, just now?"), h("br"), "The other screen must show the code"),
    h("p.digits", code),
    h(
      "small",
      "If someone sent you this link, say no.",
      requireCode && " If you approve, you get six digits to type there.",
    ),
  );
}

function deeds(capabilities: string): HTMLElement[] {
  return capabilitiesOf(capabilities).map(({ scope, actions, text }) => {
    const isFolder = scope.endsWith("/");
    const what = scope === "/" ? "ALL your files" : isFolder ? "everything in this folder" : "this one file";
    const deed = `${verbs(actions)} ${what}${scope.startsWith("/pub/") ? " (public)" : ""}`;
    return h("div.row", icon(isFolder ? "folder" : "file"), h("div", h("b", literal(text)), h("small", deed)));
  });
}

function verbs(actions: string): string {
  return actions === "rw" ? "read, write and delete" : actions === "w" ? "write and delete" : "read";
}
