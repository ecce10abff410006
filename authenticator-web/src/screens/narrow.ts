// The controls with which the user gives less than was asked for.

import type { Account, Review, Terms } from "keystead/signer";
import { checkbox, input } from "../controls.js";
import { type Child, h, set } from "../dom.js";
import { DAY, literal, shortKey, span } from "../text.js";
import { capabilitiesOf } from "./prompt.js";

const LIFETIMES = [3600, DAY, 7 * DAY, 30 * DAY, 90 * DAY, 365 * DAY];

export interface Narrowing {
  lifetime: HTMLElement;
  controls: Child;
  /** The terms as the controls stand. It throws if they go beyond the request. */
  terms(): Terms;
}

export function narrowing(review: Review, { device }: Account): Narrowing {
  const { terms, request } = review;
  const longest = device && request.kind !== "device" ? (device.expiresAt.getTime() - Date.now()) / 1000 : Infinity;
  const lifetimes = new Set([...LIFETIMES.filter((seconds) => seconds < longest), terms.lifetime]);
  const lifetime = set(
    h(
      "select",
      [...lifetimes].map((seconds) => new Option(span(seconds), String(seconds))),
    ),
    { "aria-label": "Lasts" },
  );
  lifetime.value = String(terms.lifetime);

  const own = editor(terms.capabilities);
  const shared = Object.entries(terms.shared).map(([owner, list]) => ({ owner, ...editor(list, owner) }));
  const services = terms.services.map((service) => ({
    service,
    ...checkbox(["Act as you at ", literal(service)], true),
  }));
  const manage = checkbox("Let it manage your account", false);
  const fields = [own, ...shared].flatMap((it) => it.fields).concat(services.map(({ label }) => label));
  return {
    lifetime,
    controls: [
      fields.length > 0 &&
        h(
          "details",
          h("summary", "Give it less"),
          h(
            "div.stack",
            h("small", "Untick what it should not do, or make a path longer to give only a part of a folder."),
            fields,
          ),
        ),
      request.kind === "device" && manage.label,
    ],
    terms: () =>
      review.narrow({
        lifetime: Number(lifetime.value),
        capabilities: own.read(),
        shared: Object.fromEntries(shared.map(({ owner, read }) => [owner, read()])),
        services: services.filter(({ box }) => box.checked).map(({ service }) => service),
        manage: manage.box.checked,
      }),
  };
}

/** For each capability, its path and a box for each of its actions. */
function editor(list: string, owner?: string): { fields: HTMLElement[]; read: () => string } {
  const entries = capabilitiesOf(list).map(({ scope, actions }) => ({
    path: input({ value: scope, "aria-label": `Path within ${scope}` }),
    boxes: Array.from(actions, (action) => ({
      action,
      ...checkbox(action === "r" ? "Read" : "Write and delete", true),
    })),
  }));
  return {
    fields: entries.map(({ path, boxes }) =>
      h(
        "fieldset",
        owner && h("small", "Shared by ", shortKey(owner)),
        path,
        h(
          "div.pair",
          boxes.map(({ label }) => label),
        ),
      ),
    ),
    read: () =>
      entries
        .flatMap(({ path, boxes }) => {
          const actions = boxes.map(({ action, box }) => (box.checked ? action : "")).join("");
          return actions ? [`${path.value}:${actions}`] : [];
        })
        .join(),
  };
}
