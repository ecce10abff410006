// The rule for URLs that came from the other side, so that an answer cannot aim this process at a private network.

import { ensure } from "../errors.js";

export interface Server {
  readonly url: string;
  /** Whether its name may resolve only to public addresses. Node enforces this; a browser cannot. */
  readonly publicOnly?: boolean;
}

export interface AddressOptions {
  /** Accept a homeserver on a private network or on plain HTTP, even though someone else named it. */
  allowPrivateHosts?: boolean | undefined;
}

/** IANA's special-purpose IPv4 blocks, then multicast and the reserved block. */
const NOT_PUBLIC = [
  "0.0.0.0/8",
  "10.0.0.0/8",
  "100.64.0.0/10",
  "127.0.0.0/8",
  "169.254.0.0/16",
  "172.16.0.0/12",
  "192.0.0.0/24",
  "192.0.2.0/24",
  "192.88.99.0/24",
  "192.168.0.0/16",
  "198.18.0.0/15",
  "198.51.100.0/24",
  "203.0.113.0/24",
  "224.0.0.0/3",
];

/** Admits `url`, which someone else chose. Loopback passes when `own`, a URL of our choosing, is there too. */
export function foreignServer(url: string, own: string | undefined, options: AddressOptions): Server {
  if (options.allowPrivateHosts || (own && isLoopback(own) && isLoopback(url))) return { url };
  const { protocol, hostname, origin } = new URL(url);
  const isPublic = /^\[|^[\d.]+$/.test(hostname) ? isPublicAddress(hostname.replace("[", "")) : !isLoopback(url);
  ensure(
    protocol === "https:" && isPublic,
    "forbidden_address",
    `${origin} is not a public HTTPS address; set allowPrivateHosts to accept it`,
  );
  return { url, publicOnly: true };
}

export function isPublicAddress(address: string): boolean {
  if (address.includes(":")) {
    // Global unicast, less the blocks for protocols, documentation and 6to4.
    const [first = 0, second = 0] = address.split(":").map((group) => Number.parseInt(group || "0", 16));
    const special = first === 0x2001 ? second < 0x200 || second === 0xdb8 : first === 0x2002 || first === 0x3fff;
    return first >> 13 === 1 && !special;
  }
  return !NOT_PUBLIC.some((block) => {
    const [base = "", bits] = block.split("/");
    return (toNumber(address) ^ toNumber(base)) >>> (32 - Number(bits)) === 0;
  });
}

function toNumber(address: string): number {
  return address.split(".").reduce((sum, part) => sum * 256 + Number(part), 0);
}

/** Whether `hostname` is `localhost` or a name below it. It must lead to loopback, whatever DNS says (RFC 6761). */
export function isLocalhost(hostname: string): boolean {
  return /(^|\.)localhost\.*$/.test(hostname);
}

/** The address of the page that this runs in, if it runs in one. */
export function pageUrl(): string | undefined {
  return (globalThis.location as Location | undefined)?.href;
}

/** Whether nobody on the network can pose as `url`. */
export function isSecure(url: string): boolean {
  return url.startsWith("https:") || (url.startsWith("http:") && isLoopback(url));
}

export function isLoopback(url: string): boolean {
  const { hostname } = new URL(url);
  return isLocalhost(hostname) || /^(127(\.\d+){3}|\[::(1|ffff:7f[\da-f]{2}:[\da-f]+)\])$/.test(hostname);
}
