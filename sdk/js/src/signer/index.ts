// The user's side, for authenticators: `keystead/signer`.

export { parseServerUrl } from "../protocol/names.js";
export { findHomeserver, isRevoked, readCertificate } from "./account.js";
export { joinAsDevice } from "./join.js";
export { generatePhrase, keyFromPhrase, randomKey } from "./keys.js";
export { reviewLink, signUpOffer } from "./review.js";
export { Signer } from "./signer.js";

export type { Account, Device, Homeserver } from "./account.js";
export type { Issuer } from "./issuer.js";
export type { JoinOptions } from "./join.js";
export type { Key } from "./keys.js";
export type { Answered } from "./line.js";
export type { Activity, DeviceInfo, Grant, Manager, Member, Share, Usage } from "./manager.js";
export type { Request, Review, ReviewOptions } from "./review.js";
export type { MachineToken } from "./signer.js";
export type { Terms } from "./terms.js";
