// The page. Notes reach it only as `textContent` or `value`, so nothing in them can run.

import "keystead/element";
import type { Session } from "keystead";
import { type Note, Notebook } from "./notebook.js";

const find = <E extends HTMLElement = HTMLElement>(id: string): E => document.getElementById(id) as E;
const title = find<HTMLInputElement>("title");
const body = find<HTMLTextAreaElement>("body");
const search = find<HTMLInputElement>("search");

let current: { session: Session; notebook: Notebook } | undefined;
let selected: Note | undefined;
/** Edits that a revocation interrupted, by user, kept until that user is back. */
const unsaved = new Map<string, Note[]>();
const rows = new WeakMap<Note, HTMLElement>();

document.addEventListener("keystead-state", () => (find("welcome").hidden = current !== undefined));
document.addEventListener("keystead-session", ({ detail: session }) => void run(session));

async function run(session: Session): Promise<void> {
  const notebook = new Notebook(session, unsaved.get(session.user) ?? [], render);
  const stop = new AbortController();
  unsaved.delete(session.user);
  current = { session, notebook };
  find("user").textContent = `${session.user.slice(0, 6)}…${session.user.slice(-4)}`;
  find("user").title = session.user;
  showApp(true);
  attempt(notebook.follow(stop.signal));

  const ending = await session.ended;
  stop.abort();
  const edits = notebook.notes.filter((note) => note.draft?.text.trim());
  if (edits.length > 0) unsaved.set(session.user, edits);
  current = selected = undefined;
  find("farewell").hidden = ending !== "revoked";
  find("farewell").textContent =
    `Access has ended. Sign in again to ${edits.length > 0 ? "save your edits" : "go on"}.`;
  showApp(false);
}

function showApp(signedIn: boolean): void {
  find("app").hidden = !signedIn;
  find("welcome").hidden = signedIn;
  find("problem").hidden = true;
  render();
}

function render(): void {
  const notes = current?.notebook.notes ?? [];
  if (selected && !notes.includes(selected)) selected = undefined;
  const wanted = search.value.trim().toLowerCase();
  const shown = notes.filter((note) => note.text.toLowerCase().includes(wanted)).map(row);
  const list = find("list");
  // Replacing rows that have not moved would drop the keyboard's focus.
  const moved = shown.length !== list.children.length || shown.some((item, at) => item !== list.children[at]);
  if (moved) list.replaceChildren(...shown);
  list.dataset.empty = wanted ? "No note matches" : "No notes yet";
  find("connection").textContent = current?.notebook.connected ? "Live" : "Connecting…";
  find("connection").classList.toggle("live", current?.notebook.connected ?? false);
  find("app").classList.toggle("editing", selected !== undefined);
  renderEditor(selected);
}

function row(note: Note): HTMLElement {
  let item = rows.get(note);
  if (!item) {
    item = find<HTMLTemplateElement>("row").content.firstElementChild!.cloneNode(true) as HTMLElement;
    item.addEventListener("click", () => select(note));
    rows.set(note, item);
  }
  const [heading, text] = split(note.text);
  const tag = note.inConflict ? "Conflict" : note.draft ? "Unsaved" : note.isPublic ? "Public" : "";
  item.querySelector("strong")!.textContent = heading || "Untitled";
  item.querySelector(".excerpt")!.textContent = text.slice(0, 120).trim().replace(/\n+/g, " · ");
  Object.assign(item.querySelector(".tag")!, { textContent: tag, className: `tag ${tag.toLowerCase()}` });
  item.querySelector("button")!.ariaCurrent = String(note === selected);
  return item;
}

function renderEditor(note: Note | undefined): void {
  const [heading, text] = split(note?.text ?? "");
  if (title.value !== heading) title.value = heading;
  if (body.value !== text) body.value = text;
  find("theirs").textContent = note?.stored?.text ?? "";
  find("conflict").hidden = !note?.inConflict;
  if (!note) return;

  find("conflict-title").textContent = note.stored ? "Changed somewhere else, to this:" : "Deleted somewhere else";
  find("keep-both").hidden = find("theirs").hidden = !note.stored;
  find<HTMLInputElement>(note.isPublic ? "public" : "private").checked = true;
  find<HTMLButtonElement>("save").disabled = !note.draft || note.inConflict;
  find("saved").textContent = note.draft ? "Unsaved" : "Saved";
  find("audience").textContent = note.isPublic ? "Anyone can read this note." : "This note is private.";
  const link = find<HTMLAnchorElement>("public-link");
  link.hidden = !note.isPublic;
  if (note.stored && note.isPublic) void current?.session.files.url(note.stored.path).then((url) => (link.href = url));
}

function split(text: string): [title: string, body: string] {
  const [first = "", ...rest] = text.split(/\r?\n/);
  return [first, rest.join("\n")];
}

function select(note: Note | undefined): void {
  selected = note;
  render();
  (note ? title : find("new")).focus();
}

function attempt(action: Promise<void> | undefined): void {
  find("problem").hidden = true;
  action?.catch((error: Error) => {
    if (error.name === "AbortError") return;
    find("problem").textContent = `That did not work: ${error.message}`;
    find("problem").hidden = false;
  });
}

/** Acts on the open note. */
function on(id: string, type: string, act: (note: Note, notebook: Notebook) => Promise<void> | void): void {
  find(id).addEventListener(type, (event) => {
    if (type === "submit") event.preventDefault();
    if (selected && current) attempt(Promise.resolve(act(selected, current.notebook)).then(render));
  });
}

for (const id of ["title", "body"]) on(id, "input", (note) => note.edit(`${title.value}\n${body.value}`));
on("editor", "submit", (note, notebook) => notebook.save(note));
on("private", "change", (note, notebook) => notebook.setPublic(note, false));
on("public", "change", (note, notebook) => notebook.setPublic(note, true));
on("delete", "click", (note, notebook) => (confirm("Delete this note?") ? notebook.delete(note) : undefined));
on("back", "click", () => select(undefined));
on("keep-mine", "click", (note, notebook) => notebook.keepMine(note));
on("discard-mine", "click", (note) => (note.draft = undefined));
on("keep-both", "click", (note, notebook) => {
  selected = notebook.create(note.text);
  note.draft = undefined;
  return notebook.save(selected);
});

search.addEventListener("input", render);
find("new").addEventListener("click", () => select(current?.notebook.create()));
find("sign-out").addEventListener("click", () => attempt(current?.session.signOut()));
addEventListener("keydown", (event) => {
  if (event.key !== "s" || !(event.ctrlKey || event.metaKey)) return;
  event.preventDefault();
  find("save").click();
});
addEventListener("beforeunload", (event) => {
  if (unsaved.size > 0 || current?.notebook.notes.some((note) => note.draft?.text.trim())) event.preventDefault();
});
