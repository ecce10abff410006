// Making a machine token, and showing it once with what a WebDAV client needs beside it.

import type { MachineToken } from "keystead/signer";
import { checkbox, copyButton, facts, form, input, labelled, notice } from "../controls.js";
import { h } from "../dom.js";
import type { Saved } from "../saved.js";
import { goHome, show } from "../screen.js";
import { DAY, day, literal, span } from "../text.js";
import { unlock } from "../unlock.js";

/** Milliseconds after which the token leaves the screen, in case the phone is left lying. */
const STAY = 10 * 60_000;
const LIFETIMES = [DAY, 30 * DAY, 90 * DAY, 365 * DAY];

export function showNewToken(saved: Saved): void {
  const name = input({ required: "", maxlength: "100", placeholder: "laptop" });
  const folder = input({ required: "", placeholder: "/priv/notes/" });
  const writes = checkbox("Let it write and delete", true);
  const lifetime = h(
    "select",
    LIFETIMES.map((seconds) => new Option(span(seconds), String(seconds), false, seconds === 30 * DAY)),
  );
  const create = async (): Promise<void> => {
    const capabilities = `${folderPath(folder.value)}:${writes.box.checked ? "rw" : "r"}`;
    const signer = await unlock(saved);
    const made = await signer.createToken(name.value, { capabilities, lifetime: Number(lifetime.value) });
    showToken(name.value, capabilities, made);
  };
  show(
    { title: "New token" },
    h("p", "A token lets a file manager, a sync app or a script use one of your folders."),
    form(
      [
        labelled("Name", name, "What to call it in the list of tokens."),
        labelled("Folder", folder, "Below /priv/ it is private. Below /pub/ anyone can read it."),
        writes.label,
        labelled("Lasts", lifetime, "It also ends with this browser's own access."),
      ],
      "Create token",
      create,
    ),
  );
}

/** A folder's path, whichever of its outer slashes were typed. */
function folderPath(typed: string): string {
  const path = `/${typed.trim()}/`.replace(/^\/+/, "/").replace(/\/+$/, "/");
  // A comma would start a second capability.
  if (/[:,]/.test(path)) throw new Error("a token's folder cannot have : or , in its path");
  // A stray slash must not give away the whole account.
  if (!/^\/(priv|pub)\//.test(path)) throw new Error("the folder must start with /priv/ or /pub/");
  return path;
}

function showToken(name: string, capabilities: string, made: MachineToken): void {
  const signal = show(
    { title: "Your token is ready", emblem: ["check"] },
    notice("caution", "key", h("p", "Copy it now: it is shown only once. Whoever has it can use the folder.")),
    facts(
      ["Address", literal(made.webdavUrl)],
      ["User name", "Anything"],
      ["Password", literal(made.token)],
      ["Allows", literal(capabilities)],
      ["Until", day(made.expiresAt)],
    ),
    h("div.pair", copyButton("Copy address", made.webdavUrl), copyButton("Copy password", made.token, "primary")),
    copyButton("Copy as an rclone remote", rcloneRemote(name, made)),
  );
  const timer = setTimeout(goHome, STAY);
  signal.addEventListener("abort", () => clearTimeout(timer));
}

/** The same section of `rclone.conf` as `keystead token create --dav` prints. */
function rcloneRemote(name: string, { webdavUrl, token }: MachineToken): string {
  return `
[${["keystead", ...(name.match(/\w+/g) ?? []), "dav"].join("-")}]
type = webdav
url = ${webdavUrl}
vendor = owncloud
encoding = Slash,BackSlash,Ctl,Del,RightSpace,InvalidUtf8,Dot
bearer_token = ${token}
`;
}
