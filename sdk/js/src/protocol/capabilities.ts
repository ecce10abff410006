// Lists of capabilities are held as their canonical text.

import { ensure, quoted } from "../errors.js";
import { entries, parseKey, parsePath } from "./names.js";

const MAX_CAPABILITIES = 64;

/** All that an app can ask for. */
export interface Permissions {
  capabilities: string;
  services: string[];
  /** Capabilities in other people's accounts, by owner. */
  shared: Record<string, string>;
}

export function parseCapabilities(text: string): string {
  const list = entries(text);
  ensure(list.length <= MAX_CAPABILITIES, "malformed", `a list holds at most ${MAX_CAPABILITIES} capabilities`);
  return list.map(parseCapability).join(",");
}

function parseCapability(text: string): string {
  const [, scope, actions] = /^([^:]+):([rwe]+)$/i.exec(text) ?? [];
  ensure(scope && actions, "malformed", `${quoted(text)} is not a capability such as /pub/notes/:rw`);
  return `${parsePath(scope)}:${["r", "w", "e"].filter((action) => actions.toLowerCase().includes(action)).join("")}`;
}

/** Parses entries of the form `OWNER_KEY/priv/team/:rw`. */
export function parseShared(text: string): Record<string, string> {
  const shared: Record<string, string> = {};
  for (const entry of entries(text)) {
    const slash = entry.indexOf("/");
    ensure(slash > 0, "malformed", `${quoted(entry)} is not a shared folder such as OWNER_KEY/priv/team/:rw`);
    const owner = parseKey(entry.slice(0, slash));
    shared[owner] = parseCapabilities(`${shared[owner] ?? ""},${entry.slice(slash)}`);
  }
  return shared;
}

export function formatShared(shared: Record<string, string>): string {
  return Object.entries(shared)
    .flatMap(([owner, capabilities]) => entries(capabilities).map((capability) => owner + capability))
    .join(",");
}

export function covers(scope: string, path: string): boolean {
  return scope.endsWith("/") ? path.startsWith(scope) : path === scope;
}

export function allows(capabilities: string, path: string, action: string): boolean {
  return split(capabilities).some(([scope, actions]) => actions.includes(action) && covers(scope, path));
}

export function within(inner: string, outer: string): boolean {
  return split(inner).every(([scope, actions]) => actions.split("").every((action) => allows(outer, scope, action)));
}

/** All that both lists allow. */
export function intersection(first: string, second: string): string {
  const common = split(first).flatMap(([scope, actions]) =>
    split(second).flatMap(([other, held]) => {
      const both = actions.replace(/./g, (action) => (held.includes(action) ? action : ""));
      return both && overlap(scope, other) ? [`${covers(scope, other) ? other : scope}:${both}`] : [];
    }),
  );
  return [...new Set(common)].join();
}

export function overlap(scope: string, other: string): boolean {
  return covers(scope, other) || covers(other, scope);
}

export function permissionsWithin(inner: Permissions, outer: Permissions): boolean {
  return (
    within(inner.capabilities, outer.capabilities) &&
    inner.services.every((service) => outer.services.includes(service)) &&
    Object.entries(inner.shared).every(([owner, list]) => owner in outer.shared && within(list, outer.shared[owner]!))
  );
}

export function split(capabilities: string): [scope: string, actions: string][] {
  return entries(capabilities).map((entry) => entry.split(":") as [string, string]);
}
