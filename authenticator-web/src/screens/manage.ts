// What has access to the account, and taking it back.

import type { Activity, DeviceInfo, Grant, Manager, Member, Share } from "keystead/signer";
import { ask, button, choice, rows } from "../controls.js";
import { type Child, fill, h, set } from "../dom.js";
import { type Saved, forget, rememberHolders } from "../saved.js";
import { goHome, show, showFailure } from "../screen.js";
import { day, literal, moment, name, shortKey, size } from "../text.js";
import { unlock } from "../unlock.js";
import type { Done } from "./protect.js";
import { showRenew } from "./renew.js";
import { showNewToken } from "./token.js";

/** Milliseconds after which the screen closes, so that a phone left lying can revoke nothing. */
const STAY = 10 * 60_000;
const ACTIVITY_SHOWN = 20;

const DEEDS: Record<string, string> = {
  signed_up: "Account opened",
  granted: "Access given",
  signed_out: "Signed out",
  revoked: "Access revoked",
  managed: "Account managed",
  device_added: "Device added",
  device_revoked: "Device revoked",
  settings_changed: "Settings changed",
  member_added: "Member added",
  member_removed: "Member removed",
};

/** A row with a button that ends what it shows. */
interface Revocable {
  title: Child;
  details: Child[];
  /** What the user confirms. */
  consequence: string;
  revoke(): Promise<void>;
}

export async function openManager(saved: Saved, done: Done): Promise<void> {
  if (!saved.account.device.manage) {
    const cause = new Error("it was approved without that right. Approve it again, with your phrase or with --manage");
    return showFailure(
      "This browser cannot manage the account",
      cause,
      button("Approve it again", () => showRenew(saved, true, done), "primary"),
    );
  }
  const manager = await (await unlock(saved)).manage();
  const content = h("div.stack");
  const refresh = async (): Promise<void> => void fill(content, await overview(manager, saved, refresh));
  await refresh().catch(async (error: unknown) => {
    await manager.signOut();
    throw error;
  });
  const signal = show({ title: "Manage your account" }, content);
  const timer = setTimeout(goHome, STAY);
  signal.addEventListener("abort", () => {
    clearTimeout(timer);
    void manager.signOut();
  });
}

async function overview(manager: Manager, saved: Saved, refresh: () => Promise<void>): Promise<Child> {
  const { account } = saved;
  const [usage, grants, devices, shares, members, activity] = await Promise.all([
    manager.usage(),
    manager.grants(),
    manager.devices(),
    manager.shares(),
    manager.members(),
    manager.activity(ACTIVITY_SHOWN),
  ]);
  await rememberHolders(saved, grants);
  const deviceName = (key: string | undefined): Child => {
    if (!key) return "your root key";
    const known = devices.find((device) => device.key === key)?.name;
    return key === account.device.key ? "this browser" : known ? name(known) : shortKey(key);
  };

  const grant = (it: Grant): Revocable => ({
    title: name(it.app),
    details: [
      ...it.capabilities.split(",").filter(Boolean).map(literal),
      ...Object.entries(it.shared).map(([owner, list]) => [literal(list), " of ", shortKey(owner)]),
      ...it.services.map((service) => ["Acts as you at ", literal(service)]),
      it.manage && "Manages your account",
      ["Given by ", deviceName(it.device), `, until ${day(it.expiresAt)}`],
      it.lastActiveAt && `Last active ${moment(it.lastActiveAt)}`,
    ],
    consequence: "It loses access at once. Its files stay.",
    revoke: () => manager.revoke(it.id),
  });
  const device = (it: DeviceInfo): Revocable => ({
    title: [name(it.name ?? "Unnamed"), it.key === account.device.key && " (this browser)"],
    details: [
      shortKey(it.key),
      ["Can grant ", literal(it.capabilities || "nothing"), it.manage && " and manage"],
      it.expiresAt && `Until ${day(it.expiresAt)}`,
    ],
    consequence: "This is final, and signs out every app that it approved.",
    async revoke() {
      await manager.revokeDevice(it.key);
      if (it.key !== account.device.key) return;
      await forget(saved);
      goHome();
    },
  });
  const share = (it: Share): Revocable => ({
    title: literal(it.path),
    details: [
      it.kind === "read" ? "A link to read" : ["A link to join as a ", name(it.role)],
      `Until ${day(it.expiresAt)}${it.usesLeft === undefined ? "" : `, uses left: ${it.usesLeft}`}`,
    ],
    consequence: "The link stops working. Those who joined with it stay members.",
    revoke: () => manager.revoke(it.id),
  });
  const member = (it: Member): Revocable => ({
    title: shortKey(it.key),
    details: [["A ", name(it.role), " of ", literal(it.path)]],
    consequence: "They lose this folder at once, but can join again with any link that is still live.",
    revoke: () => manager.removeMember(it.key, it.path),
  });
  const event = ({ at, kind, app, device: by, member: who }: Activity): Child => {
    const isOfDevice = kind.startsWith("device") || kind === "managed";
    const subject = who ? shortKey(who) : isOfDevice ? deviceName(by) : app && name(app);
    return h(
      "div.row",
      h(
        "div",
        h("span", Object.hasOwn(DEEDS, kind) ? DEEDS[kind] : name(kind), subject && [": ", subject]),
        h("small", moment(at)),
      ),
    );
  };

  const section = (title: string, items: Revocable[], ifEmpty?: string): Child =>
    (items.length > 0 || ifEmpty !== undefined) &&
    h(
      "section",
      h("h2", title),
      rows(
        items.map((item) => row(item, refresh)),
        ifEmpty,
      ),
    );
  const meter = set(h("meter"), {
    value: String(usage.usedBytes / Math.max(usage.quotaBytes, 1)),
    "aria-label": "Storage used",
  });
  const isUnlimited = usage.quotaBytes > Number.MAX_SAFE_INTEGER;
  const revoked = devices.filter((it) => it.revokedAt).length;
  return [
    h(
      "section",
      h("h2", "Storage"),
      h(
        "div.card",
        h("p", h("b", size(usage.usedBytes)), isUnlimited ? " used" : ` of ${size(usage.quotaBytes)} used`),
        !isUnlimited && meter,
      ),
    ),
    // Links and members' visits have lists of their own.
    section(
      "Apps",
      grants.filter(({ kind }) => !["token", "share", "member"].includes(kind)).map(grant),
      "No app is signed in",
    ),
    h(
      "section",
      h("h2", "Tokens"),
      rows([
        ...grants.filter(({ kind }) => kind === "token").map((it) => row(grant(it), refresh)),
        choice("plus", "New token", "For WebDAV, a sync app or a script", () => showNewToken(saved)),
      ]),
    ),
    section(
      revoked > 0 ? `Devices (and ${revoked} revoked)` : "Devices",
      devices.filter((it) => !it.revokedAt).map(device),
    ),
    section("Share links", shares.map(share)),
    section("Members of your folders", members.map(member)),
    h("section", h("h2", "Recent activity"), rows(activity.map(event), "Nothing yet")),
  ];
}

function row({ title, details, consequence, revoke }: Revocable, refresh: () => Promise<void>): HTMLElement {
  const heading = h("b", title);
  const confirm = async (): Promise<void> => {
    await ask("Revoke this?", [heading.cloneNode(true), h("p", consequence)], "Revoke", revoke, "danger");
    await refresh();
  };
  const control = set(button("Revoke", confirm, "small danger"), { "aria-label": `Revoke ${heading.textContent}` });
  return h(
    "div.row",
    h(
      "div",
      heading,
      details.map((detail) => detail && h("small", detail)),
    ),
    control,
  );
}
