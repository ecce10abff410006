// Reading QR codes. It is loaded only when it is needed.

import decode from "qr/decode.js";

/** Pixels on the longer side. A larger picture is scaled down, so that no file can take all the memory there is. */
const MAX_SIDE = 3000;

export function readFrame(video: HTMLVideoElement): string | undefined {
  return video.videoWidth ? read(video, video.videoWidth, video.videoHeight, 50) : undefined;
}

export async function readPicture(file: Blob): Promise<string> {
  const picture = await createImageBitmap(file).catch(() => {
    throw new Error("that file is not a picture");
  });
  const text = read(picture, picture.width, picture.height, 3000);
  picture.close();
  if (text === undefined) throw new Error("there is no QR code to be read in that picture");
  return text;
}

const canvas = document.createElement("canvas");

function read(source: CanvasImageSource, width: number, height: number, timeLimit: number): string | undefined {
  const scale = Math.min(1, MAX_SIDE / Math.max(width, height));
  [canvas.width, canvas.height] = [Math.ceil(width * scale), Math.ceil(height * scale)];
  const context = canvas.getContext("2d", { willReadFrequently: true })!;
  context.drawImage(source, 0, 0, canvas.width, canvas.height);
  try {
    return decode(context.getImageData(0, 0, canvas.width, canvas.height), { effort: Infinity, timeLimit });
  } catch {
    return undefined;
  }
}
