import { isRevoked } from "keystead/signer";
import { type Arrival, interpret } from "../arrival.js";
import { button, choice, form, input, labelled, notice, rows } from "../controls.js";
import { h, icon } from "../dom.js";
import type { Saved } from "../saved.js";
import { show } from "../screen.js";
import { DAY, host, literal, name, shortKey, span } from "../text.js";
import { openFolder } from "./folder.js";
import { openManager } from "./manage.js";
import { showEnded, showRenew } from "./renew.js";
import { pickScreenshot, showCamera } from "./scan.js";
import { showSettings } from "./settings.js";

/** Seconds before the certificate's end from which the user is told. */
const NOTICE = 21 * DAY;

export function showHome(saved: Saved, open: (arrival?: Arrival) => Promise<void>): void {
  const { account } = saved;
  const done = (): Promise<void> => open();
  const read = (text: string): Promise<void> => open(interpret(text));
  const left = (account.device.expiresAt.getTime() - Date.now()) / 1000;
  const link = input({ required: "", placeholder: "keystead://…" });
  const paste = form(labelled("Or paste a link", link), "Open", () => read(link.value), "");
  paste.classList.add("beside");

  const signal = show(
    {
      title: ["Your account", h("small", shortKey(account.user), " at ", name(host(account.homeserver.url)))],
      isFirst: true,
    },
    left < NOTICE &&
      notice(
        "caution",
        "warning",
        h("strong", `This browser's approval ends in ${span(left)}`),
        button("Renew", () => showRenew(saved, true, done), "small"),
      ),
    saved.onlyAttested
      ? notice(
          "good",
          "verified",
          'Only requests from an app on this device are accepted. In the app, choose "Open authenticator".',
        )
      : [button([icon("scan"), "Scan a QR code"], () => showCamera(read), "primary hero"), pickScreenshot(read)],
    paste,
    rows([
      choice("apps", "Manage your account", "Apps, devices, shares and activity", () => openManager(saved, done)),
      choice("settings", "Settings", "This browser and its key", () => showSettings(saved, done)),
    ]),
    saved.folders.length > 0 &&
      h(
        "section",
        h("h2", "Shared with you"),
        rows(
          saved.folders.map((it) =>
            choice("folder", literal(it.folder), ["From ", shortKey(it.owner)], () => openFolder(saved, it)),
          ),
        ),
      ),
  );
  void isRevoked(account).then((revoked) => revoked && !signal.aborted && showEnded(saved, "revoked", done));
}
