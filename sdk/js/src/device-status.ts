import type { Server } from "./net/address.js";
import { fetchJson, sender, string } from "./net/http.js";
import { randomBytes, toBase64url } from "./protocol/bytes.js";
import { checkDeviceStatus } from "./protocol/checks.js";
import { Certificate, DeviceStatus } from "./protocol/messages.js";

/** Asks the certificate's homeserver, which alone knows whether the device has been revoked. */
export async function isDeviceActive(server: Server, certificate: string, signal?: AbortSignal): Promise<boolean> {
  const challenge = toBase64url(randomBytes(32));
  const reply = await fetchJson(sender(server), "/v1/device-status", { signal }, { certificate, challenge });
  return checkDeviceStatus(DeviceStatus.parse(string(reply, "status")), Certificate.parse(certificate), challenge);
}
