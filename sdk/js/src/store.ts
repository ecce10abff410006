import { ensure } from "./errors.js";

/** Where pending sign-ins and sessions are kept. Its values hold secrets. */
export interface Store {
  /** Set this if values may hold a `CryptoKey`. Otherwise they survive `JSON.stringify`. */
  readonly holdsCryptoKeys?: boolean;
  /** Resolves to `undefined` or `null` if there is no such value. */
  get(name: string): Promise<unknown>;
  set(name: string, value: object): Promise<void>;
  delete(name: string): Promise<void>;
}

export interface StoreOptions {
  /** By default IndexedDB in a browser, and nothing elsewhere. `null` keeps nothing. */
  store?: Store | null | undefined;
}

const VERSION = 1;
const TABLE = "state";

/** A store in this origin's IndexedDB. Give each account that is signed in at once a `database` of its own. */
export function browserStore(database = "keystead"): Store {
  async function run(mode: IDBTransactionMode, act: (table: IDBObjectStore) => IDBRequest): Promise<unknown> {
    const connection = await new Promise<IDBDatabase>((resolve, reject) => {
      const opening = indexedDB.open(database, 1);
      opening.addEventListener("upgradeneeded", () => opening.result.createObjectStore(TABLE));
      opening.addEventListener("success", () => resolve(opening.result));
      opening.addEventListener("error", () => reject(opening.error));
    });
    return new Promise((resolve, reject) => {
      const transaction = connection.transaction(TABLE, mode);
      const request = act(transaction.objectStore(TABLE));
      transaction.addEventListener("complete", () => resolve(request.result));
      transaction.addEventListener("abort", () => reject(transaction.error));
    }).finally(() => connection.close());
  }
  return {
    holdsCryptoKeys: true,
    get: (name) => run("readonly", (table) => table.get(name)),
    set: async (name, value) => void (await run("readwrite", (table) => table.put(value, name))),
    delete: async (name) => void (await run("readwrite", (table) => table.delete(name))),
  };
}

export async function chooseStore({ store }: StoreOptions): Promise<Store | null> {
  if (store !== undefined) return store;
  // Where there is no IndexedDB, or the user has blocked it, signing in still works until the page closes.
  const browser = browserStore();
  return browser.get("").then(
    () => browser,
    () => null,
  );
}

/** One named, versioned value of a store. */
export class Slot<T extends object> {
  readonly #store: Store | null;
  readonly #name: string;

  constructor(store: Store | null, name: string) {
    this.#store = store;
    this.#name = name;
  }

  async read(): Promise<T | undefined> {
    const value = (await this.#store?.get(this.#name)) as { version?: unknown } | null | undefined;
    if (value === undefined || value === null) return undefined;
    ensure(value.version === VERSION, "unknown_version", `the saved ${this.#name} is not in a format known here`);
    return value as T;
  }

  async write(value: T): Promise<void> {
    await this.#store?.set(this.#name, { version: VERSION, ...value });
  }

  /** Leaves alone a value that has since been replaced by another. */
  clearIf(isOurs: (value: T) => boolean): Promise<void> {
    return this.exclusively(async () => {
      const value = await this.read();
      if (value && isOurs(value)) await this.#store?.delete(this.#name);
    });
  }

  /** Keeps other tabs out of the slot while `task` runs. */
  async exclusively<R>(task: () => Promise<R>): Promise<R> {
    const locks = this.#store && (globalThis.navigator as Navigator | undefined)?.locks;
    return locks ? locks.request(`keystead ${this.#name}`, task) : task();
  }
}
