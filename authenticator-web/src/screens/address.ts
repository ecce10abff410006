// The field that names a homeserver.

import { findHomeserver } from "keystead/signer";
import { type Invite, fromFragment } from "../arrival.js";
import { input, labelled } from "../controls.js";

type Found = Awaited<ReturnType<typeof findHomeserver>> & Pick<Invite, "invite">;

/** It takes a bare host name, a URL, or a whole invite link. */
export function addressField(value: string, hint?: string): { label: HTMLElement; find: () => Promise<Found> } {
  const field = input({ value, required: "", inputmode: "url", placeholder: "home.example.com" });
  const find = async (): Promise<Found> => {
    const text = field.value.trim();
    const carried = fromFragment(text.slice(text.indexOf("#") + 1));
    const { url, invite } = carried?.kind === "invite" ? carried : { url: text, invite: undefined };
    return { ...(await findHomeserver(url.includes("://") ? url : `https://${url}`)), invite };
  };
  return { label: labelled("Homeserver", field, hint), find };
}
