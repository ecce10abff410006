// All that the authenticator keeps: one record in IndexedDB, and a note elsewhere that there should be one.

import { browserStore } from "keystead";
import { type Account, type Device, readCertificate } from "keystead/signer";
import type { LockedKey } from "./lock.js";

const VERSION = 1;
const RECORD = "device";
const NOTE = "keystead-homeserver-v1";
/** For each list, since other people's links and grants add to them. */
const MAX_ENTRIES = 200;

const store = browserStore("keystead-authenticator");

export interface Holder {
  app: string;
  capabilities: string;
}

export interface Folder {
  homeserver: string;
  owner: string;
  folder: string;
}

interface Stored {
  version: typeof VERSION;
  certificate: string;
  key: LockedKey;
  /** Refuse every request that an app's page did not hand over itself. */
  onlyAttested: boolean;
  /** The account's grants when they were last listed, so that a prompt can name them before the key is unlocked. */
  holders: Holder[];
  /** Other people's folders that were joined here. */
  folders: Folder[];
}

export interface Saved extends Stored {
  account: Account & { device: Device };
}

export async function load(): Promise<Saved | undefined> {
  const stored = await read();
  return stored && { ...stored, account: readCertificate(stored.certificate) };
}

/** Saves or replaces the device, and keeps the settings and lists. It never replaces the account. */
export function saveDevice(certificate: string, key: LockedKey): Promise<void> {
  const { user, homeserver } = readCertificate(certificate);
  return exclusively(async () => {
    const old = await read();
    if (old && readCertificate(old.certificate).user !== user) {
      throw new Error("this browser has meanwhile got a key for another account. Remove that in Settings first");
    }
    const kept = old ?? { onlyAttested: false, holders: [], folders: [] };
    await store.set(RECORD, { ...kept, version: VERSION, certificate, key } satisfies Stored);
    localStorage.setItem(NOTE, homeserver.url);
    // Only a request: a browser may still clear the storage. Some ask the user, so nothing waits for it.
    void navigator.storage?.persist?.().catch(() => undefined);
  });
}

export function update(
  shown: Saved,
  change: (stored: Stored) => Partial<Omit<Stored, "version" | "key">>,
): Promise<void> {
  return exclusively(async () => {
    const old = await current(shown);
    const next = { ...old, ...change(old) };
    await store.set(RECORD, { ...next, holders: bounded(next.holders), folders: bounded(next.folders) });
  });
}

/** They only add to a later prompt, so nothing fails for want of them. */
export function rememberHolders(shown: Saved, grants: readonly Holder[]): Promise<void> {
  const holders = grants.flatMap(({ app, capabilities }) => (capabilities ? [{ app, capabilities }] : []));
  return update(shown, () => ({ holders })).catch(() => undefined);
}

export function forget(shown: Saved): Promise<void> {
  return exclusively(async () => {
    if (await read()) await current(shown);
    await store.delete(RECORD);
    localStorage.removeItem(NOTE);
  });
}

/** What is stored now. A tab that was left open must not use or change any key but the one that it shows. */
export async function current(shown: Saved): Promise<Stored> {
  const stored = await read();
  if (stored && readCertificate(stored.certificate).device.key === shown.account.device.key) return stored;
  throw new Error(`this browser has meanwhile ${stored ? "got another" : "dropped this"} key. Reload this page`);
}

/** The homeserver of the key that was last saved here. With no record beside it, the browser has lost that key. */
export function formerHomeserver(): string | undefined {
  return localStorage.getItem(NOTE) ?? undefined;
}

async function read(): Promise<Stored | undefined> {
  const stored = (await store.get(RECORD)) as Stored | undefined;
  if (stored && stored.version !== VERSION) throw new Error("this browser's key was saved by a newer authenticator");
  return stored;
}

function bounded<T>(entries: T[]): T[] {
  return [...new Map(entries.map((entry) => [JSON.stringify(entry), entry])).values()].slice(0, MAX_ENTRIES);
}

/** Keeps other tabs out while `task` runs. */
async function exclusively(task: () => Promise<void>): Promise<void> {
  await navigator.locks.request(RECORD, task);
}
