// The notes and their unsaved edits. A note is the text file /priv/notes/ID or /pub/notes/ID; its first line is its title.

import { type Files, KeysteadError, type Session, hasCode } from "keystead";

const PRIVATE = "/priv/notes/";
const PUBLIC = "/pub/notes/";

/** A note as the homeserver has it. */
interface Stored {
  path: string;
  text: string;
  etag: string;
  modifiedAt: number;
}

/** An edit, with the `ETag` of the version that it began from. A new note has none. */
interface Draft {
  text: string;
  base: string | undefined;
}

export class Note {
  readonly id = `${crypto.randomUUID()}.txt`;
  stored: Stored | undefined;
  draft: Draft | undefined;

  get text(): string {
    return this.draft?.text ?? this.stored?.text ?? "";
  }

  get isPublic(): boolean {
    return this.stored?.path.startsWith(PUBLIC) ?? false;
  }

  /** Whether someone else changed or deleted the note under an unsaved edit. */
  get inConflict(): boolean {
    return this.draft !== undefined && this.draft.base !== this.stored?.etag;
  }

  edit(text: string): void {
    const base = this.draft ? this.draft.base : this.stored?.etag;
    this.draft = { text, base };
  }
}

export class Notebook {
  connected = false;
  readonly #notes: Map<string, Note>;
  readonly #session: Session;
  readonly #files: Files;
  readonly #changed: () => void;
  #queue: Promise<unknown> = Promise.resolve();

  /** `unsaved` are the notes with edits from this user's last session. */
  constructor(session: Session, unsaved: Note[], changed: () => void) {
    this.#notes = new Map(unsaved.map((note) => [note.id, note]));
    this.#session = session;
    this.#files = session.files;
    this.#changed = changed;
  }

  /** New notes first, then the most recently saved. */
  get notes(): Note[] {
    const time = (note: Note): number => note.stored?.modifiedAt ?? Number.MAX_SAFE_INTEGER;
    return [...this.#notes.values()].filter((note) => note.stored ?? note.draft).toSorted((a, b) => time(b) - time(a));
  }

  /** Loads the notes and keeps them current until `signal` aborts, starting over after an outage. */
  async follow(signal: AbortSignal): Promise<void> {
    for (;;) {
      try {
        return await this.#loadAndWatch(signal);
      } catch (error) {
        if (!(error instanceof KeysteadError && (error.retryable || error.code === "cursor_expired"))) throw error;
        await new Promise((resolve) => setTimeout(resolve, 2000));
      }
    }
  }

  create(text = ""): Note {
    const note = new Note();
    note.edit(text);
    this.#notes.set(note.id, note);
    return note;
  }

  /** Saves only over the version that the edit began from. Otherwise the note is left in conflict. */
  save(note: Note): Promise<void> {
    return this.#inTurn(() => this.#save(note));
  }

  keepMine(note: Note): Promise<void> {
    note.draft &&= { text: note.text, base: note.stored?.etag };
    return this.save(note);
  }

  setPublic(note: Note, isPublic: boolean): Promise<void> {
    return this.#inTurn(async () => {
      await this.#save(note);
      if (!note.stored || note.inConflict || note.isPublic === isPublic) return;
      await this.#files.move(note.stored.path, (isPublic ? PUBLIC : PRIVATE) + note.id);
      await this.#refresh(note.id);
    });
  }

  /** Deletes only the version on screen. */
  delete(note: Note): Promise<void> {
    return this.#inTurn(async () => {
      if (note.stored) await this.#files.delete(note.stored.path, { ifMatch: note.stored.etag });
      note.stored = note.draft = undefined;
    });
  }

  get #folders(): string[] {
    return [PRIVATE, PUBLIC].filter((folder) => this.#session.can("r", folder));
  }

  async #loadAndWatch(signal: AbortSignal): Promise<void> {
    const onConnection = (connected: boolean): void => {
      this.connected = connected;
      this.#changed();
    };
    // Watch first, so that nothing falls between the listing and the stream.
    const events = await this.#files.watch({ paths: this.#folders, signal, onConnection });
    try {
      const ids = new Set(this.#notes.keys());
      for (const folder of this.#folders) {
        for await (const { path } of this.#files.list(folder, { signal })) ids.add(idOf(path));
      }
      for (const id of ids) await this.#inTurn(() => this.#refresh(id));
      for await (const { path } of events) await this.#inTurn(() => this.#refresh(idOf(path)));
    } finally {
      events.close();
      onConnection(false);
    }
  }

  async #save(note: Note): Promise<void> {
    if (!note.draft) return;
    const { text, base } = note.draft;
    const path = note.stored?.path ?? PRIVATE + note.id;
    try {
      const { etag } = await this.#files.put(path, text, base ? { ifMatch: base } : { ifNoneMatch: "*" });
      note.stored = { path, text, etag, modifiedAt: Date.now() };
      // The user may have typed on while this was under way.
      note.draft = note.text === text ? undefined : { text: note.text, base: etag };
    } catch (error) {
      if (!hasCode(error, "precondition_failed")) throw error;
      await this.#refresh(note.id);
    }
  }

  async #refresh(id: string): Promise<void> {
    const note = this.#notes.get(id) ?? Object.assign(new Note(), { id });
    let stored: Stored | undefined;
    for (const folder of this.#folders) stored ??= await this.#read(folder + id);
    note.stored = stored;
    if (stored && note.draft?.text === stored.text) note.draft = undefined;
    this.#notes.set(id, note);
  }

  async #read(path: string): Promise<Stored | undefined> {
    try {
      const response = await this.#files.get(path);
      const header = (name: string): string => response.headers.get(name) ?? "";
      return {
        path,
        text: await response.text(),
        etag: header("etag"),
        modifiedAt: Date.parse(header("last-modified")),
      };
    } catch (error) {
      if (hasCode(error, "not_found")) return undefined;
      throw error;
    }
  }

  /** Runs one task at a time, so that the event of our own save is never taken for someone else's. */
  #inTurn(task: () => Promise<void>): Promise<void> {
    const done = this.#queue.then(task).finally(this.#changed);
    this.#queue = done.catch(() => undefined);
    return done;
  }
}

function idOf(path: string): string {
  return path.slice((path.startsWith(PUBLIC) ? PUBLIC : PRIVATE).length);
}
