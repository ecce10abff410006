const MESSAGES = {
  waiting: "Scan this with your Keystead authenticator.",
  scanned: "Scanned. Check that the request code matches, then approve.",
  code_needed: "Type the six digits that your authenticator shows.",
  approved: "Signed in.",
  expired: "Getting a fresh QR code…",
  denied: "The request was denied.",
  wrong_code: "That code was wrong. Someone else may have answered the QR code.",
  device_revoked: "That device has been revoked.",
  not_listed: "You are not on this site's list. Send this to whoever runs the site:",
  failed: "The sign-in could not be verified.",
};
const RETRY_MS = 3000;
const SECURE_ORIGIN = /^https:|^http:\/\/(([\w-]+\.)*localhost|127(\.\d+){3}|\[::1\])(:\d+)?$/;
const CHOICE = "keystead-authenticator";

const element = (id) => document.getElementById(id);
const next = (target, event) => new Promise((resolve) => target.addEventListener(event, resolve, { once: true }));
const wish = element("wish").dataset;
const start = () => call("fresh" in wish ? "start?fresh" : "start");
const goOn = () => (wish.next ? location.replace(wish.next) : location.reload());

/** Resolves to the gate's reply, or to `{ problem }`, with `passing` if it is worth retrying unasked. */
async function call(route, body = {}) {
  try {
    const response = await fetch(`/_keystead/${route}`, { method: "POST", body: JSON.stringify(body) });
    const reply = response.status === 204 ? {} : await response.json();
    return response.ok ? reply : { problem: reply.detail, passing: response.status >= 429 };
  } catch {
    return { problem: "The site cannot be reached.", passing: true };
  }
}

function show(view) {
  const scanning = view.state === "waiting" || view.state === "scanned";
  const typing = view.state === "code_needed";
  const message = view.passing
    ? `${view.problem} Trying again…`
    : (view.problem ?? MESSAGES[view.state] ?? MESSAGES.failed);
  if (element("status").textContent !== message) element("status").textContent = message;
  document.body.dataset.state = view.state ?? "problem";
  element("scan").hidden = !scanning;
  element("typing").hidden = !typing;
  element("ending").hidden = true;
  element("user").hidden = !view.user;
  element("user").textContent = view.line ?? view.user ?? "";
  if (typing) element("code").focus();
  if (scanning && element("request-code").textContent !== view.request_code) {
    element("qr").src = `data:image/svg+xml,${encodeURIComponent(view.qr)}`;
    element("request-code").textContent = view.request_code;
    element("link").href = view.link;
    element("plain").hidden = true;
    element("command").textContent = `keystead approve '${view.link}'`;
    element("copy").textContent = "Copy link";
    element("code").value = element("hint").textContent = "";
  }
}

/** Waits until it is time for another request: a hidden tab starts none, and a refusal needs a click. */
async function pauseAfter(view) {
  if (view.passing) {
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  } else if (view.state !== "expired") {
    element("ending").hidden = false;
    element("again").focus();
    await next(element("again"), "click");
  }
  while (document.hidden) await next(document, "visibilitychange");
}

/** The origin of an authenticator, from an address as people type it. Nothing, if others could pose as it. */
function originOf(text) {
  try {
    const { origin } = new URL(text.includes("://") ? text : `https://${text}`);
    return SECURE_ORIGIN.test(origin) ? origin : undefined;
  } catch {
    return undefined;
  }
}

/** Uses the authenticator that the user names, or that they named before, or else the site's suggestion. */
function choose(named) {
  let chosen = named;
  try {
    if (named !== undefined) localStorage.setItem(CHOICE, named);
    chosen = localStorage.getItem(CHOICE);
  } catch {
    // Where storage is blocked, the choice lasts as long as the page.
  }
  const origin = originOf(chosen || wish.authenticator);
  element("change").hidden = !origin;
  element("change").textContent = origin ? `Opens ${new URL(origin).host} (change)` : "";
  return origin;
}

function askForAddress() {
  element("choosing").hidden = false;
  element("address").focus();
}

/** Gives the link to the window that this opens, at that origin alone. The browser tells it who is asking. */
function handOver(origin) {
  if (!origin) return askForAddress();
  const opened = window.open(`${origin}/#opener`);
  addEventListener("message", ({ source, data }) => {
    const isReady = source === opened && data === "keystead-ready-v1";
    if (isReady && view.link) opened.postMessage({ type: "keystead-link-v1", link: view.link }, origin);
  });
  element("plain").href = `${origin}/#${new URLSearchParams({ link: view.link })}`;
  element("plain").hidden = false;
}

/** Wallets announce themselves by the Wallet Standard, before this page has loaded or after. */
const wallets = [];
const registry = {
  register(...more) {
    wallets.push(...more.filter((wallet) => wallet.features["solana:signIn"]));
    offerWallets();
    return () => {};
  },
};

function offerWallets() {
  const buttons = wallets.map((wallet) => {
    const button = document.createElement("button");
    button.textContent = `Continue with ${wallet.name}`;
    button.addEventListener("click", () => attempt(() => useWallet(wallet)));
    return button;
  });
  if (buttons.length) element("wallets").replaceChildren(...buttons);
}

async function useWallet(wallet) {
  const challenge = await call("wallet");
  if (challenge.problem) return challenge;
  try {
    const [{ account, signature }] = await wallet.features["solana:signIn"].signIn(challenge);
    return await call("wallet/signed", { address: account.address, signature: [...signature] });
  } catch {
    return { problem: "The wallet did not sign." };
  }
}

async function useProvider(id) {
  const from = location.href;
  const reply = await call(`login/${id}`, { from, next: wish.next ?? from, fresh: "fresh" in wish });
  if (reply.address) location.assign(reply.address);
  return reply;
}

async function attempt(login) {
  element("refusal").textContent = "";
  element("line").hidden = true;
  const { state, problem, line } = await login();
  if (state === "approved") return goOn();
  element("refusal").textContent = problem ?? MESSAGES[state] ?? "";
  element("line").textContent = line ?? "";
  element("line").hidden = !line;
}

function offerOthers() {
  for (const button of document.querySelectorAll("[data-provider]")) {
    button.addEventListener("click", () => attempt(() => useProvider(button.dataset.provider)));
  }
  if (!element("wallets")) return;
  const none = { problem: "This browser has no wallet that offers Sign In With Solana." };
  element("wallets").firstChild.addEventListener("click", () => attempt(() => none));
  addEventListener("wallet-standard:register-wallet", ({ detail }) => detail(registry));
  dispatchEvent(new CustomEvent("wallet-standard:app-ready", { detail: registry }));
}

offerOthers();
let authenticator = choose();
element("open").addEventListener("click", () => handOver(authenticator));
element("change").addEventListener("click", askForAddress);
element("choosing").addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = element("address").value.trim();
  const isValid = !typed || originOf(typed);
  element("fault").textContent = isValid ? "" : "That is not an address such as https://auth.example.com.";
  if (!isValid) return;
  element("choosing").hidden = true;
  handOver((authenticator = choose(typed)));
});

element("copy").hidden = !navigator.clipboard;
element("copy").addEventListener("click", async () => {
  await navigator.clipboard.writeText(view.link);
  element("copy").textContent = "Copied";
});

element("typing").addEventListener("submit", async (event) => {
  event.preventDefault();
  const { problem } = await call("code", { code: element("code").value });
  element("hint").textContent = problem ?? "";
});

let view = await start();
for (show(view); view.state !== "approved"; show(view)) {
  if (view.link) {
    view = await call("wait", { state: view.state, request_code: view.request_code });
  } else {
    await pauseAfter(view);
    view = await start();
  }
}
goOn();
