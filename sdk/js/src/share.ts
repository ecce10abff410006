// Reading without a session: public files, and the folder behind a share link.

import { ensure, parsing } from "./errors.js";
import { Files } from "./files.js";
import { type AddressOptions, foreignServer } from "./net/address.js";
import { sender } from "./net/http.js";
import { parseKey, parsePath, parseServerUrl } from "./protocol/names.js";

/** What the link of `keystead share create` says. */
export interface ShareLink {
  homeserver: string;
  owner: string;
  folder: string;
  secret: string;
}

/** Anyone's `/pub/` files. */
export function publicFiles(homeserver: string, owner: string): Files {
  const url = parseServerUrl(homeserver);
  return new Files(url, parseKey(owner), sender({ url }), {});
}

export function parseShareLink(link: string): ShareLink {
  const refusal = "a share link has the form HOMESERVER/storage/OWNER/priv/FOLDER/?share=SECRET";
  const url = parsing(refusal, () => new URL(link.replace(/^[\s"'<]+|(?<![\s"'>])[\s"'>]+$/g, "")));
  const [, prefix, owner, folder] = /^(.*?)\/storage\/(\w{52})(\/.*\/)$/.exec(url.pathname) ?? [];
  const secret = url.searchParams.get("share");
  ensure(owner && folder && secret, "malformed", refusal);
  return {
    homeserver: parseServerUrl(url.origin + prefix),
    owner: parseKey(owner),
    folder: parsePath(parsing(refusal, () => decodeURIComponent(folder))),
    secret,
  };
}

/** Reads through a link of the kind `read` or `both`. Only a page on loopback may follow a link to loopback. */
export function openShare(link: string, options: AddressOptions = {}): { files: Files; folder: string } {
  const { homeserver, owner, folder, secret } = parseShareLink(link);
  const server = foreignServer(homeserver, (globalThis.location as Location | undefined)?.href, options);
  return { files: new Files(homeserver, owner, sender(server), { share: secret }), folder };
}
