// Getting a link out of the camera or a picture.

import { button, input } from "../controls.js";
import { type Child, h, icon, set } from "../dom.js";
import { show, showFailure } from "../screen.js";
import { sentence } from "../text.js";

/** Opens what a QR code says. It throws at once if that is no link of ours. */
type Read = (text: string) => Promise<void>;

const FRAME_GAP = 120;

export async function showCamera(read: Read): Promise<void> {
  const video = set(h("video"), { playsinline: "", "aria-label": "What the camera sees" });
  video.muted = true;
  const status = set(h("p.quiet", "Point the camera at the QR code on the other screen."), { role: "status" });
  const signal = show({ title: "Scan a QR code" }, video, status, pickScreenshot(read));
  let stream: MediaStream | undefined;
  try {
    const wanted = { video: { facingMode: "environment", width: { ideal: 1280 }, height: { ideal: 1280 } } };
    video.srcObject = stream = await navigator.mediaDevices.getUserMedia(wanted);
    const [{ readFrame }] = await Promise.all([import("../scanner.js"), video.play()]);
    while (!signal.aborted) {
      const text = readFrame(video);
      try {
        if (text) return void read(text);
      } catch (error) {
        status.textContent = sentence(error);
      }
      await new Promise((resolve) => setTimeout(resolve, FRAME_GAP));
    }
  } catch (error) {
    const isRefused = error instanceof DOMException && error.name === "NotAllowedError";
    const cause = isRefused
      ? "this page is not allowed to use it. Allow it in the browser's settings"
      : "none was found, or another app is using it";
    if (!signal.aborted) showFailure("The camera cannot be used", new Error(cause), pickScreenshot(read));
  } finally {
    for (const track of stream?.getTracks() ?? []) track.stop();
  }
}

export function pickScreenshot(read: Read): Child {
  const picker = input({ type: "file", accept: "image/*", hidden: "" });
  picker.addEventListener("change", async () => {
    try {
      const { readPicture } = await import("../scanner.js");
      if (picker.files?.[0]) await read(await readPicture(picker.files[0]));
    } catch (error) {
      showFailure("No link was found", error, pickScreenshot(read));
    }
  });
  return [button([icon("image"), "Pick a screenshot"], () => picker.click()), picker];
}
