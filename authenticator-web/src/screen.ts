// One screen at a time. Going back, by the button or by the browser, always leads to the first.

import { hasCode } from "keystead";
import { type Child, type Icon, fill, h, icon, set } from "./dom.js";
import { sentence } from "./text.js";

export interface Heading {
  title: Child;
  emblem?: [Icon, tone?: "caution" | "alarm"];
  /** Whether this is where going back leads. */
  isFirst?: boolean;
}

let current = new AbortController();

/** Replaces the screen. The signal aborts when this one is replaced in turn. */
export function show({ title, emblem, isFirst }: Heading, ...content: Child[]): AbortSignal {
  current.abort();
  current = new AbortController();
  if (!isFirst && !history.state) history.pushState("inside", "");

  const close = set(h("button.plain", "Close"), { type: "button" });
  close.addEventListener("click", goHome);
  fill(document.querySelector("header")!, set(h("img"), { src: "icon.svg", alt: "" }), "Keystead", !isFirst && close);
  const heading = set(h("h1", title), { tabindex: "-1" });
  fill(document.querySelector("main")!, emblem && icon(emblem[0], `emblem ${emblem[1] ?? ""}`), heading, content);
  scrollTo(0, 0);
  heading.focus();
  return current.signal;
}

/** Aborts when the screen that is showing now is replaced. */
export function whileShown(): AbortSignal {
  return current.signal;
}

export function showBusy(title: string): AbortSignal {
  return show({ title, emblem: ["busy"] });
}

/** A dead end, and why. */
export function showFailure(title: string, error: unknown, ...content: Child[]): void {
  const tone = hasCode(error, "expired", "cancelled") ? "caution" : "alarm";
  show({ title, emblem: ["warning", tone] }, h("p", sentence(error)), content);
}

export function goHome(): void {
  if (history.state) history.back();
  else dispatchEvent(new PopStateEvent("popstate"));
}
