// Importing `keystead/element` defines `<keystead-sign-in>`.

import { ensure } from "../errors.js";
import { checkSpelling } from "../mistakes.js";
import type { SignInRequest, SignInState } from "../request.js";
import type { Session } from "../session.js";
import { type SignInOptions, restoreFor, signIn } from "../sign-in.js";
import { parseAuthenticator } from "./hand-over.js";
import type { Suggestions } from "./opener.js";
import { View } from "./view.js";

/** A framework that renders on the server imports this module where there is no DOM. */
const Base = (globalThis.HTMLElement ?? Object) as typeof HTMLElement;

/** Shows a sign-in from its QR to its session, and a new one when that session ends. */
export class KeysteadSignIn extends Base {
  static readonly observedAttributes: readonly string[] = [
    "app",
    "caps",
    "relay",
    "message",
    "require-code",
    "user",
    "services",
    "shared",
    "lifetime",
    "homeserver",
    "invite",
    "allow-private-hosts",
    "authenticator",
    "help",
  ];

  // Declared, not defined, so that values set before the element was upgraded survive.
  declare sign: SignInOptions["sign"];
  declare store: SignInOptions["store"];

  #session: Session | undefined;
  #request: SignInRequest<Session> | undefined;
  #run: AbortController | undefined;
  readonly #view = new View(this.attachShadow({ mode: "open" }), {
    restart: () => this.#restart(),
    cancel: () => void this.#request?.cancel(),
    submitCode: (code) => this.#request?.submitCode(code),
  });

  /** The session, while there is one. */
  get session(): Session | undefined {
    return this.#session;
  }

  connectedCallback(): void {
    if (!this.#session) this.#restart();
  }

  attributeChangedCallback(_name: string, before: string | null, after: string | null): void {
    if (before !== after) this.#restart();
  }

  disconnectedCallback(): void {
    this.#run?.abort();
  }

  #restart(): void {
    this.#run?.abort();
    this.#request = this.#session = undefined;
    if (!this.isConnected) return;
    const { signal } = (this.#run = new AbortController());
    this.#view.show("starting");
    // A page sets attributes, properties and listeners one at a time: start once it has finished.
    setTimeout(() => {
      this.#signIn(signal).catch((error: unknown) => {
        if (signal.aborted) return;
        const state = this.#request?.state ?? "failed";
        this.#view.show(state, error instanceof Error ? error.message : undefined);
        if (!this.#request) this.#emit("keystead-state", state);
      });
    });
  }

  async #signIn(signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const attributes = Array.from(this.attributes, ({ name, value }): [string, string] => [name, value]);
    checkSpelling("attribute", attributes, KeysteadSignIn.observedAttributes, "caps");
    const options = this.#options(signal);
    const session = (await restoreFor(options)) ?? (await this.#ask(options, signal));
    signal.throwIfAborted();
    this.#session = session;
    this.#view.show("approved");
    this.#emit("keystead-session", session);
    await session.ended;
    if (this.#session === session) this.#restart();
  }

  async #ask(options: SignInOptions, signal: AbortSignal): Promise<Session> {
    const suggestions = this.#suggestions(options);
    const request = await signIn(options);
    signal.throwIfAborted();
    this.#request = request;
    this.#view.present(request, suggestions);
    for await (const state of request.states()) {
      signal.throwIfAborted();
      this.#view.show(state);
      this.#emit("keystead-state", state);
    }
    return request.wait();
  }

  #options(signal: AbortSignal): SignInOptions {
    const text = (name: string): string | undefined => this.getAttribute(name) ?? undefined;
    // Some frameworks write a false value out instead of dropping the attribute.
    const flag = (name: string): boolean => this.hasAttribute(name) && text(name) !== "false";
    const [relay, homeserver, lifetime] = [text("relay"), text("homeserver"), text("lifetime")];
    ensure(relay, "malformed", "the relay attribute is missing");
    return {
      app: text("app") ?? location.host,
      relay,
      capabilities: text("caps"),
      services: text("services"),
      shared: text("shared"),
      message: text("message"),
      user: text("user"),
      requireCode: flag("require-code"),
      allowPrivateHosts: flag("allow-private-hosts"),
      lifetime: lifetime ? Number(lifetime) : undefined,
      signUp: homeserver ? { homeserver, invite: text("invite") } : undefined,
      sign: this.sign,
      store: this.store,
      signal,
    };
  }

  /** Nobody trusts the relay, so it has no say in which authenticator the button opens. */
  #suggestions({ signUp, relay }: SignInOptions): Suggestions {
    const suggested = this.getAttribute("authenticator");
    const authenticator = suggested ? parseAuthenticator(suggested) : undefined;
    // A homeserver's home page says how to start.
    const home = new URL("/", new URL(signUp?.homeserver ?? relay, location.href));
    const help = new URL(this.getAttribute("help") || authenticator || home, location.href);
    ensure(/^https?:$/.test(help.protocol), "malformed", "help is the address of a web page");
    return { authenticator, help: help.href };
  }

  #emit(type: "keystead-session" | "keystead-state", detail: Session | SignInState): void {
    this.dispatchEvent(new CustomEvent(type, { detail, bubbles: true, composed: true }));
  }
}

declare global {
  interface HTMLElementTagNameMap {
    "keystead-sign-in": KeysteadSignIn;
  }
  interface GlobalEventHandlersEventMap {
    /** A user signed in, or a saved session was restored. */
    "keystead-session": CustomEvent<Session>;
    "keystead-state": CustomEvent<SignInState>;
  }
}

if (typeof customElements !== "undefined" && !customElements.get("keystead-sign-in")) {
  customElements.define("keystead-sign-in", KeysteadSignIn);
}
