import { hasCode } from "keystead";
import { Signer, keyFromPhrase } from "keystead/signer";
import { form } from "../controls.js";
import { h } from "../dom.js";
import { show } from "../screen.js";
import { host } from "../text.js";
import { phraseField } from "../unlock.js";
import { addressField } from "./address.js";
import { type Done, certifyThisBrowser } from "./protect.js";

export function showRestore(url: string, done: Done): void {
  const [address, phrase] = [addressField(url), phraseField()];
  const restore = async (): Promise<void> => {
    const key = await keyFromPhrase(phrase.field.value);
    const { homeserver } = await address.find();
    await certifyThisBrowser(Signer.root(key, homeserver), done).catch((error: unknown) => {
      if (!hasCode(error, "unknown_account")) throw error;
      throw new Error(`this phrase has no account at ${host(homeserver.url)}; check the address`);
    });
  };
  show(
    { title: "Restore with your phrase" },
    h("p.quiet", "The phrase makes this browser a device of your account, with a key of its own."),
    form([address.label, phrase.label], "Restore", restore),
  );
}
