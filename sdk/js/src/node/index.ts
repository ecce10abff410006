// For back ends: `keystead/node`.

export { fileStore } from "./file-store.js";
export { identify } from "./identity.js";
export { checkServiceClaims } from "./service.js";
export { VerifiedApp } from "./verified-app.js";

export type { Manifest } from "../protocol/manifest.js";
export type { Identity, IdentityOptions } from "./identity.js";
export type { ServiceCaller } from "./service.js";
