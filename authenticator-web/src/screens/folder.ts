// Other people's folders: joining one, and looking through it.

import { type Entry, type Files, type Session, hasCode, parseShareLink } from "keystead";
import { arm, button, choice, facts, rows } from "../controls.js";
import { fill, h, set } from "../dom.js";
import { type Folder, type Saved, update } from "../saved.js";
import { show } from "../screen.js";
import { day, host, literal, name, shortKey, size } from "../text.js";
import { unlock } from "../unlock.js";

const PAGE = 100;
/** Milliseconds. Someone else's homeserver could send empty pages for ever. */
const PATIENCE = 20_000;

export function showJoinFolder(saved: Saved, link: string): void {
  const { homeserver, owner, folder, path } = parseShareLink(link);
  const place = { homeserver, owner, folder };
  const isFile = path !== folder;
  const join = async (): Promise<void> => {
    await enter(saved, place, async (session) => {
      const { files } = await session.join(link);
      await update(saved, ({ folders }) => ({ folders: [place, ...folders] }));
      return files;
    });
  };
  const yes = button("Join and open", join, "primary");
  const direct = set(h("a", "open it at its homeserver"), {
    href: new URL(link.trim()).href,
    target: "_blank",
    rel: "noreferrer",
  });
  show(
    { title: isFile ? "A shared file" : "Join a shared folder", emblem: [isFile ? "file" : "folder"] },
    facts([isFile ? "File" : "Folder", literal(path)], ["Owner", literal(owner)], ["Kept at", name(host(homeserver))]),
    !isFile && [
      h(
        "p.quiet",
        "The owner and their homeserver learn your key and your homeserver. They get no access to your files.",
      ),
      yes,
    ],
    h("small", "A link that only reads needs no account: ", direct, "."),
  );
  arm(yes);
}

export function openFolder(saved: Saved, place: Folder): Promise<void> {
  return enter(saved, place, (session) =>
    session.visit(place.homeserver, place.owner).catch(async (error: unknown) => {
      if (!hasCode(error, "not_member")) throw error;
      const isOther = (it: Folder): boolean => JSON.stringify(it) !== JSON.stringify(place);
      await update(saved, ({ folders }) => ({ folders: folders.filter(isOther) }));
      throw new Error("you are no longer a member of that folder");
    }),
  );
}

/** Shows the folder, with a session that can only read it and that ends with the screen. */
async function enter(
  saved: Saved,
  { owner, folder }: Folder,
  visit: (session: Session) => Promise<Files>,
): Promise<void> {
  const session = await (await unlock(saved)).signIn({ shared: { [owner]: `${folder}:r` } });
  const leave = (): void => void session.signOut().catch(() => undefined);
  try {
    const listing = h("div.stack");
    await browse(listing, await visit(session), folder, folder);
    show({ title: [name(lastName(folder)), h("small", "Shared by ", shortKey(owner))] }, listing).addEventListener(
      "abort",
      leave,
    );
  } catch (error) {
    leave();
    throw error;
  }
}

/** Fills `target` with one page of `folder`, which is `top` or lies in it. */
async function browse(target: HTMLElement, files: Files, top: string, folder: string, after?: string): Promise<void> {
  const entries: Entry[] = [];
  const late = new AbortController();
  setTimeout(() => late.abort(new Error("the homeserver takes too long to list this folder")), PATIENCE);
  for await (const entry of files.list(folder, { shallow: true, after, pageSize: PAGE + 1, signal: late.signal })) {
    if (entries.push(entry) > PAGE) break;
  }
  const go = (to: string, from?: string) => (): Promise<void> => browse(target, files, top, to, from);
  const line = ({ path, size: bytes = 0, mtime, modifiedAt }: Entry): HTMLElement => {
    if (path.endsWith("/")) return choice("folder", name(lastName(path)), undefined, go(path));
    const date = mtime ?? modifiedAt;
    return choice("file", name(lastName(path)), [size(bytes), date && `, ${day(date)}`], () => openFile(files, path));
  };
  const parent = folder.replace(/[^/]+\/$/, "");
  fill(
    target,
    h("section", h("h2", literal(folder)), rows(entries.slice(0, PAGE).map(line), "This folder is empty")),
    h(
      "div.pair",
      folder !== top && button("Up one folder", go(parent)),
      after && button("First page", go(folder)),
      entries.length > PAGE && button("Next page", go(folder, entries[PAGE - 1]?.path)),
    ),
  );
}

/** On the homeserver's origin, by a ticket. Nobody's file is ever shown on this one. */
async function openFile(files: Files, path: string): Promise<void> {
  // Opened before the ticket comes, while the browser still counts the tap.
  const tab = open();
  if (!tab) throw new Error("the browser blocked the new tab; allow pop-ups for this page");
  tab.opener = null;
  try {
    tab.location.replace(await files.url(path));
  } catch (error) {
    tab.close();
    throw error;
  }
}

function lastName(path: string): string {
  return path.split("/").findLast(Boolean) ?? path;
}
