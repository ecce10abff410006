// A new account: its homeserver, its phrase, and a check that the phrase was noted.

import { hasCode } from "keystead";
import { type Homeserver, Signer, generatePhrase, keyFromPhrase } from "keystead/signer";
import type { Invite } from "../arrival.js";
import { button, form, input, labelled, notice } from "../controls.js";
import { h, set } from "../dom.js";
import { show } from "../screen.js";
import { host } from "../text.js";
import { addressField } from "./address.js";
import { type Done, certifyThisBrowser } from "./protect.js";

const WORDS_CHECKED = 3;

interface Draft {
  homeserver: Homeserver;
  invite: string;
  phrase: string;
}

/** `isOffer`: an app's link chose the homeserver, and not the user. */
export function showCreate(given: Invite | undefined, isOffer: boolean, done: Done): void {
  const address = addressField(given?.url ?? "", "Its address, or your whole invite link.");
  const code = input({ value: given?.invite ?? "" });
  const next = async (): Promise<void> => {
    const { homeserver, signUp, invite = code.value.trim() } = await address.find();
    if (signUp === "closed") throw new Error("this homeserver takes no new accounts");
    if (signUp === "invite" && !invite) throw new Error("this homeserver needs an invite code; ask whoever runs it");
    showPhrase({ homeserver, invite, phrase: generatePhrase() }, done);
  };
  const trust = "It will keep your files for every app, and can read them.";
  show(
    { title: "Create an account" },
    isOffer
      ? notice("caution", "warning", `The app's link chose this homeserver. ${trust}`)
      : h("p.quiet", `Choose a homeserver that you trust. ${trust}`),
    form([address.label, labelled("Invite code", code, "If the homeserver asks for one.")], "Continue", next),
  );
}

function showPhrase(draft: Draft, done: Done): void {
  show(
    { title: "Write down your recovery phrase" },
    h("p.quiet", "These twelve words are your account. Write them on paper, in order, and keep it somewhere safe."),
    // A page translator would send the words away, and show others.
    set(
      h(
        "ol.card.phrase",
        draft.phrase.split(" ").map((word) => h("li", word)),
      ),
      { translate: "no" },
    ),
    notice(
      "caution",
      "warning",
      "You will not see them again, and nobody can reset them. Whoever has them has your account.",
    ),
    button("I have written them down", () => showCheck(draft, done), "primary"),
  );
}

function showCheck(draft: Draft, done: Done): void {
  const words = draft.phrase.split(" ");
  const places = new Set<number>();
  while (places.size < WORDS_CHECKED) places.add(Math.floor(Math.random() * words.length));
  const asked = [...places].toSorted((a, b) => a - b).map((place) => ({ place, field: input({ required: "" }) }));
  const code = input({ value: draft.invite });
  const codeLabel = set(labelled("Invite code", code), { hidden: "" });

  const create = async (): Promise<void> => {
    const wrong = asked.find(({ place, field }) => field.value.trim().toLowerCase() !== words[place]);
    if (wrong) throw new Error(`word ${wrong.place + 1} does not match. Look at the phrase again`);
    const root = Signer.root(await keyFromPhrase(draft.phrase), draft.homeserver);
    await root.signUp(code.value).catch((error: unknown) => {
      // Another code can be tried here, so that the phrase need not be written twice.
      if (hasCode(error, "invite_invalid", "invite_required", "malformed")) codeLabel.hidden = false;
      throw error;
    });
    await certifyThisBrowser(root, done);
  };
  show(
    { title: "Check what you wrote" },
    h("p.quiet", `Type these words from your paper, to open your account at ${host(draft.homeserver.url)}.`),
    form([asked.map(({ place, field }) => labelled(`Word ${place + 1}`, field)), codeLabel], "Create account", create),
    button("Show the phrase again", () => showPhrase(draft, done), "plain"),
  );
}
