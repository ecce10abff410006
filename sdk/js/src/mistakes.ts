// Slips that the protocol allows, and that would otherwise end in a session that can do nothing.

import { KeysteadError, ensure, quoted } from "./errors.js";
import { type Permissions, overlap, split } from "./protocol/capabilities.js";

/** Refuses a request in which no path can hold a file. One that has a useful path too still works, and only warns. */
export function checkScopes({ capabilities, shared }: Permissions): void {
  const scopes = split([capabilities, ...Object.values(shared)].join()).map(([scope]) => scope);
  const useless = scopes.filter((scope) => !overlap(scope, "/pub/") && !overlap(scope, "/priv/"));
  for (const scope of useless) {
    const complaint = `${quoted(scope)} gives nothing: files lie in /pub/ or /priv/, as in /pub/notes/:rw`;
    ensure(useless.length < scopes.length, "malformed", complaint);
    console.warn(`keystead: ${complaint}`);
  }
}

/**
 * Refuses a name that stands in for a missing one of `known`: it is nearly that name, or its value belongs under
 * `capabilities`. Other names pass, since pages and frameworks add their own, such as `:user` to bind `user`.
 */
export function checkSpelling(
  noun: string,
  given: [name: string, value: unknown][],
  known: readonly string[],
  capabilities: string,
): void {
  for (const [name, value] of given) {
    if (known.includes(name) || /^data-|[^\w-]/.test(name)) continue;
    const isMisplaced = typeof value === "string" && /^\/[^:]*:[rw]+(,|$)/.test(value);
    const meant = isMisplaced ? capabilities : known.find((other) => isNear(letters(name), letters(other)));
    if (meant && !given.some(([other]) => other === meant)) {
      throw new KeysteadError("malformed", `there is no ${noun} ${quoted(name)}; the name is ${meant}`);
    }
  }
}

function letters(name: string): string {
  return name.toLowerCase().replace(/[-_]/g, "");
}

/** Whether they differ by at most one letter, or by two that changed places. */
function isNear(first: string, second: string): boolean {
  let at = 0;
  while (at < first.length && first[at] === second[at]) at++;
  const [a, b] = [first.slice(at), second.slice(at)];
  const swapped = a.charAt(1) + a.charAt(0) + a.slice(2);
  return a.slice(1) === b.slice(1) || a.slice(1) === b || a === b.slice(1) || swapped === b;
}
