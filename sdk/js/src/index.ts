export { KeysteadError, hasCode } from "./errors.js";
export { restoreSession, sessionFromToken } from "./session.js";
export { openShare, parseShareLink, publicFiles } from "./share.js";
export { signIn } from "./sign-in.js";
export { browserStore } from "./store.js";

export type { ErrorCode } from "./errors.js";
export type { EventOptions, FileEvent, Watch, WatchOptions } from "./events.js";
export type { Conditions, Entry, Files, GetOptions, ListOptions, PutOptions, TransferOptions } from "./files.js";
export type { Body, Progress } from "./net/call.js";
export type { SignInRequest, SignInState } from "./request.js";
export type { ServiceTokenOptions, Session, VisitOptions } from "./session.js";
export type { ShareLink } from "./share.js";
export type { SignInOptions } from "./sign-in.js";
export type { Store } from "./store.js";
