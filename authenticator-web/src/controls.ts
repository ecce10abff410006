import { type Child, type Icon, h, icon, set } from "./dom.js";
import { whileShown } from "./screen.js";
import { sentence } from "./text.js";

/** Milliseconds for which a prompt must have been in front before a tap counts. */
const ARMING_DELAY = 1000;

type Task = () => unknown;

/** Runs `task` for a control, once at a time, and says below the control's group what went wrong. */
async function run(control: HTMLElement, task: Task): Promise<void> {
  if (control.ariaBusy === "true") return;
  const root = control.closest("dialog, main");
  for (const old of root?.querySelectorAll(".fault") ?? []) old.remove();
  control.ariaBusy = "true";
  try {
    await task();
  } catch (error) {
    if (error instanceof DOMException && error.name === "AbortError") return;
    const fault = set(h("p.fault", sentence(error)), { role: "alert" });
    (control.closest(".pair, .rows, .notice") ?? control).before(fault);
    fault.scrollIntoView({ block: "nearest" });
  } finally {
    control.ariaBusy = null;
  }
}

/** `classes` are those of `style.css`, such as `primary`. */
export function button(label: Child, task: Task, classes = ""): HTMLButtonElement {
  const control = set(h("button", label), { type: "button", class: classes });
  control.addEventListener("click", () => void run(control, task));
  return control;
}

/** A form that runs `task` when its last button, labelled `label`, or the Enter key is pressed. */
export function form(fields: Child, label: string, task: Task, classes = "primary"): HTMLFormElement {
  const submit = set(h("button", label), { class: classes });
  const element = h("form", fields, submit);
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    void run(submit, task);
  });
  return element;
}

/**
 * Keeps `control` disabled until the screen has been in front for a moment. Otherwise a page could open this one under
 * a finger that is about to tap, or between the two clicks of a double click. Returns the way to start the wait again.
 */
export function arm(control: HTMLButtonElement): () => void {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const restart = (): void => {
    clearTimeout(timer);
    control.disabled = true;
    if (!document.hidden) timer = setTimeout(() => (control.disabled = false), ARMING_DELAY);
  };
  const signal = whileShown();
  addEventListener("focus", restart, { signal });
  document.addEventListener("visibilitychange", restart, { signal });
  restart();
  return restart;
}

/** Nothing typed here is prose: a browser must not correct it, remember it, or send it off to check its spelling. */
const VERBATIM = { autocomplete: "off", autocapitalize: "none", autocorrect: "off", spellcheck: "false" };

export function input(attributes: Record<string, string> = {}): HTMLInputElement {
  return set(h("input"), { ...VERBATIM, ...attributes });
}

export function textArea(attributes: Record<string, string>): HTMLTextAreaElement {
  return set(h("textarea"), { ...VERBATIM, ...attributes });
}

export function labelled(label: Child, control: HTMLElement, hint?: string): HTMLElement {
  return h("label", label, control, hint && h("small", hint));
}

export function checkbox(label: Child, isChecked: boolean): { box: HTMLInputElement; label: HTMLElement } {
  const box = input({ type: "checkbox" });
  box.checked = isChecked;
  return { box, label: h("label.tick", box, h("span", label)) };
}

export function notice(tone: "good" | "caution" | "alarm" | "info", picture: Icon, ...content: Child[]): HTMLElement {
  return h(`div.notice.${tone}`, icon(picture), h("div", content));
}

export function rows(items: Child[], ifEmpty = ""): HTMLElement {
  const shown = items.filter(Boolean);
  return h("ul.rows", shown.length > 0 ? shown.map((item) => h("li", item)) : h("li.row.quiet", ifEmpty));
}

/** A row that leads on. */
export function choice(picture: Icon, title: Child, detail: Child, task: Task): HTMLElement {
  return button([icon(picture), h("div", h("b", title), detail && h("small", detail)), icon("next")], task, "row");
}

export function facts(...pairs: ([name: string, value: Child] | false | undefined)[]): HTMLElement {
  return h(
    "div.card",
    h(
      "dl",
      pairs.map((pair) => pair && [h("dt", pair[0]), h("dd", pair[1])]),
    ),
  );
}

export function copyButton(label: string, text: string, classes = ""): HTMLButtonElement {
  const copy = async (): Promise<void> => {
    await navigator.clipboard.writeText(text);
    control.textContent = "Copied";
  };
  const control = button(label, copy, classes);
  return control;
}

/** Asks over the screen. It resolves once `task` has succeeded, and rejects with an `AbortError` if it is dismissed. */
export function ask<T>(
  title: string,
  content: Child,
  label: string,
  task: () => Promise<T>,
  classes?: string,
): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    const submit = async (): Promise<void> => {
      resolve(await task());
      dialog.close();
    };
    const fields = form([h("h2", title), content], label, submit, classes);
    const cancel = button("Cancel", () => dialog.close());
    fields.append(h("div.pair", cancel, fields.lastChild!));
    const dialog = set(h("dialog", fields), { "aria-label": title });
    dialog.addEventListener("close", () => {
      dialog.remove();
      reject(new DOMException("dismissed", "AbortError"));
    });
    whileShown().addEventListener("abort", () => dialog.close());
    document.body.append(dialog);
    dialog.showModal();
  });
}
