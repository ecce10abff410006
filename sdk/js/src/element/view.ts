// What the element shows.

import { qrPath } from "../qr.js";
import type { SignInState } from "../request.js";
import { html, svg } from "./dom.js";
import { Opener, type Suggestions } from "./opener.js";
import { STYLE } from "./style.js";

type State = SignInState | "starting";

interface Actions {
  restart(): void;
  cancel(): void;
  /** Throws if the text cannot be a code. */
  submitCode(code: string): void;
}

const RING = "M12 3a9 9 0 1 0 9 9";
const CROSS = "M7 7l10 10M17 7L7 17";

/** For each state: what it says, and the icon in place of the QR. */
const STATES: Record<State, [status: string, icon?: string]> = {
  starting: ["Preparing a QR code…", RING],
  waiting: ["Scan with your Keystead authenticator"],
  scanned: ["Scanned. Approve it in your authenticator."],
  needs_code: ["Approved. One more step."],
  connecting: ["Connecting to your homeserver…", RING],
  approved: ["Signed in", "M5 12.5l4.5 4.5L19 7.5"],
  denied: ["The request was denied", CROSS],
  expired: ["This QR code has expired", "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zm0 4.5V12l3 2"],
  cancelled: ["Sign-in cancelled", CROSS],
  failed: ["Sign-in failed", "M12 5v9m0 4.5v.01"],
};

export class View {
  readonly #root: ShadowRoot;
  readonly #stage = html("div", { class: "stage", part: "stage" });
  readonly #headline = html("p", { class: "headline" });
  readonly #detail = html("p", { class: "detail" });
  readonly #requestCode = html("strong", { part: "request-code" });
  readonly #compare = html("p", { class: "detail" }, "Check that it shows ", this.#requestCode);
  readonly #command = html("input", { class: "command", readonly: "", "aria-label": "Command to approve with" });
  readonly #copy = html("button", { type: "button", part: "button" }, "Copy command");
  readonly #cancel = html("button", { type: "button", part: "button" }, "Cancel");
  readonly #restart = html("button", { type: "button", part: "button", class: "primary" }, "Show a new QR code");
  readonly #code = html("input", { id: "code", inputmode: "numeric", autocomplete: "one-time-code" });
  readonly #form = html(
    "form",
    {},
    html("label", { for: "code" }, "Type the six digits that your authenticator shows. You have one try."),
    this.#code,
    html("button", { part: "button", class: "primary" }, "Continue"),
  );
  readonly #status = html("div", { role: "status", part: "status", tabindex: "-1" }, this.#headline, this.#detail);
  readonly #opener = new Opener();
  #qr: SVGElement | undefined;

  constructor(root: ShadowRoot, actions: Actions) {
    this.#root = root;
    // Unlike a <style> element, this needs no exception in a page's content security policy.
    const sheet = new CSSStyleSheet();
    sheet.replaceSync(STYLE);
    root.adoptedStyleSheets = [sheet];
    const buttons = html("div", { class: "buttons" }, this.#opener.button, this.#copy, this.#cancel, this.#restart);
    const card = html("div", { class: "card", part: "card", role: "group", "aria-label": "Sign in with Keystead" });
    card.append(this.#stage, this.#status, this.#compare, buttons, this.#command, this.#opener.footer);
    root.append(card);

    this.#restart.addEventListener("click", actions.restart);
    this.#cancel.addEventListener("click", actions.cancel);
    this.#copy.addEventListener("click", () => void this.#copyCommand());
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      try {
        actions.submitCode(this.#code.value);
      } catch {
        this.#code.ariaInvalid = "true";
        this.#detail.textContent = "The code has six digits.";
      }
    });
  }

  present({ link, requestCode }: { link: string; requestCode: string }, suggestions: Suggestions): void {
    this.#opener.present(link, suggestions);
    const { size, path } = qrPath(link);
    const label = "QR code to sign in. If you cannot scan it, use the buttons below.";
    this.#qr = svg(size, path, { class: "qr", part: "qr", role: "img", "aria-label": label });
    // Whole device pixels to a module: uneven ones defeat decoders that read a screenshot.
    this.#qr.style.width = `round(down, 100%, ${size / devicePixelRatio}px)`;
    this.#requestCode.textContent = requestCode;
    // A link holds no character that a shell reads inside these quotes.
    this.#command.value = `keystead approve '${link}'`;
    this.#code.value = "";
    this.#code.ariaInvalid = null;
  }

  show(state: State, failure?: string): void {
    const [status, icon] = STATES[state];
    const hadFocus = this.#root.activeElement;
    const showsQr = state === "waiting" || state === "scanned";
    const isOver = ["denied", "expired", "cancelled", "failed"].includes(state);

    const picture = icon && svg(24, icon, { class: icon === RING ? "icon busy" : "icon", "aria-hidden": "true" });
    this.#stage.replaceChildren(picture || (showsQr && this.#qr) || this.#form);
    this.#stage.dataset.state = state;
    this.#headline.textContent = status;
    this.#detail.textContent = state === "failed" && failure ? `${failure[0]?.toUpperCase()}${failure.slice(1)}.` : "";
    this.#compare.hidden = this.#copy.hidden = !showsQr;
    this.#opener.show(showsQr);
    this.#command.hidden ||= !showsQr;
    this.#cancel.hidden = !["scanned", "needs_code", "connecting"].includes(state);
    this.#restart.hidden = !isOver;

    // Focus moves only if it was here and its control has gone, or if it is nowhere and a code is wanted.
    const lostFocus = hadFocus && (hadFocus === this.#status || !hadFocus.isConnected || hadFocus.closest("[hidden]"));
    if (state === "needs_code" && (hadFocus || document.activeElement === document.body)) this.#code.focus();
    else if (lostFocus) (isOver ? this.#restart : showsQr ? this.#opener.button : this.#status).focus();
  }

  async #copyCommand(): Promise<void> {
    try {
      await navigator.clipboard.writeText(this.#command.value);
      this.#detail.textContent = "Copied. Paste it into a terminal.";
    } catch {
      this.#detail.textContent = "Copy the command below into a terminal.";
      this.#command.hidden = false;
      this.#command.focus();
      this.#command.select();
    }
  }
}
