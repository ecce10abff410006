// The controls for someone whose authenticator is on this device, or who has none.

import { html } from "./dom.js";
import { choose, chosen, handOver, parseAuthenticator, plainAddress } from "./hand-over.js";

/** Where the app points its users. */
export interface Suggestions {
  authenticator: string | undefined;
  help: string;
}

export class Opener {
  readonly button = html("button", { type: "button", part: "button", class: "primary" }, "Open authenticator");
  readonly #plain = html("a", { target: "_blank", rel: "noreferrer" }, "Nothing opened? Use this link");
  readonly #help = html("a", { target: "_blank", rel: "noreferrer" }, "No authenticator yet?");
  readonly #change = html("button", { type: "button", class: "link" });
  readonly #address = html("input", { id: "address", inputmode: "url", autocapitalize: "none", spellcheck: "false" });
  readonly #fault = html("p", { role: "alert" });
  readonly #form = html(
    "form",
    { class: "choice" },
    html("label", { for: "address" }, "The address of your authenticator"),
    this.#address,
    html("button", { part: "button" }, "Open"),
    this.#fault,
  );
  readonly footer = html("div", { class: "detail footer" }, this.#form, this.#plain, this.#change, this.#help);

  #link = "";
  #suggested: string | undefined;
  #chosen: string | undefined;
  #offering = new AbortController();

  constructor() {
    this.button.addEventListener("click", () => this.#open());
    this.#change.addEventListener("click", () => this.#ask());
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      try {
        this.#chosen = this.#address.value.trim() ? parseAuthenticator(this.#address.value) : undefined;
      } catch (error) {
        this.#fault.textContent = `${(error as Error).message}.`;
        return;
      }
      choose(this.#chosen);
      this.#reset();
      this.button.focus();
      this.#open();
    });
  }

  present(link: string, { authenticator, help }: Suggestions): void {
    this.#link = link;
    this.#suggested = authenticator;
    this.#chosen = chosen() ?? this.#chosen;
    this.#help.href = help;
    this.#reset();
  }

  /** Off the screen, it also stops handing its link over. */
  show(isShown: boolean): void {
    this.button.hidden = this.footer.hidden = !isShown;
    if (isShown) return;
    this.#offering.abort();
    this.#offering = new AbortController();
  }

  get #origin(): string | undefined {
    return this.#chosen ?? this.#suggested;
  }

  #reset(): void {
    this.#form.hidden = this.#plain.hidden = true;
    this.#change.hidden = !this.#origin;
    this.#change.textContent = this.#origin ? `Opens ${new URL(this.#origin).host} (change)` : "";
    this.#fault.textContent = "";
  }

  #ask(): void {
    this.#form.hidden = false;
    this.#address.value = this.#chosen ?? "";
    this.#address.placeholder = this.#suggested ?? "auth.example.com";
    this.#address.focus();
  }

  #open(): void {
    if (!this.#origin) return this.#ask();
    this.#plain.href = plainAddress(this.#origin, this.#link);
    this.#plain.hidden = false;
    if (!handOver(this.#origin, this.#link, this.#offering.signal)) this.#plain.focus();
  }
}
