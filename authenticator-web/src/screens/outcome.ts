// What became of an answer.

import type { Answered, Review } from "keystead/signer";
import { button } from "../controls.js";
import { h, set } from "../dom.js";
import { goHome, show, showFailure } from "../screen.js";

export function showOutcome({ request, issuer }: Review, verdict: "Approved" | "Denied", answered: Answered): void {
  const { typedCode } = answered;
  const asker = request.kind === "device" ? "device" : "app";
  const status = set(h("p.quiet", `Waiting for the ${asker} to collect the answer…`), { role: "status" });
  const code =
    typedCode &&
    h(
      "div.card.centred",
      h("p", "Type this code into the app"),
      h("p.digits.large", `${typedCode.slice(0, 3)} ${typedCode.slice(3)}`),
      h("small", "Tell it to nobody. You have one try."),
    );
  // A window that an app opened can close itself, which puts the app in front again. The code must not go with it.
  const back = async (): Promise<void> => {
    if (code && code.isConnected) await navigator.clipboard.writeText(typedCode);
    close();
  };
  const leave = issuer.attested
    ? button(code ? "Copy the code and go back" : "Back to the app", back, "primary")
    : button("Done", goHome, "primary");
  const signal = show(
    { title: [verdict, h("small", request.app)], emblem: verdict === "Approved" ? ["check"] : ["cross", "caution"] },
    code,
    status,
    leave,
  );
  answered.collected({ signal }).then(
    (collected) => {
      if (collected && code) code.remove();
      if (collected && issuer.attested) leave.textContent = "Back to the app";
      status.textContent = collected
        ? `The ${asker} collected the answer.`
        : `The ${asker} did not collect the answer in time. Start again there.`;
    },
    (error: unknown) => signal.aborted || showFailure("The answer was not used", error),
  );
}
