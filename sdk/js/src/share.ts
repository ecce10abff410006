// Reading without a session: public files, and the folder behind a share link.

import { ensure, parsing } from "./errors.js";
import { Files } from "./files.js";
import { type AddressOptions, foreignServer, pageUrl } from "./net/address.js";
import { sender } from "./net/http.js";
import { parseKey, parsePath, parseServerUrl } from "./protocol/names.js";

/** What the link of `keystead share create` says. */
export interface ShareLink {
  homeserver: string;
  owner: string;
  /** The folder, or the one file, that it shares. */
  path: string;
  /** That folder, or the one that holds that file. */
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
  const [, prefix, owner, encoded] = /^(.*?)\/storage\/(\w{52})(\/.+)$/.exec(url.pathname) ?? [];
  const secret = url.searchParams.get("share");
  ensure(owner && encoded && secret, "malformed", refusal);
  const path = parsePath(parsing(refusal, () => decodeURIComponent(encoded)));
  return {
    homeserver: parseServerUrl(url.origin + prefix),
    owner: parseKey(owner),
    path,
    folder: path.slice(0, path.lastIndexOf("/") + 1),
    secret,
  };
}

/** Reads through a link of the kind `read` or `both`. Only a page on loopback may follow a link to loopback. */
export function openShare(link: string, options: AddressOptions = {}): { files: Files; folder: string; path: string } {
  const { homeserver, owner, folder, path, secret } = parseShareLink(link);
  const server = foreignServer(homeserver, pageUrl(), options);
  return { files: new Files(homeserver, owner, sender(server), { share: secret }), folder, path };
}
