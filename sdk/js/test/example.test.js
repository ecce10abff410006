// The notes app, started as `npm run example` starts it.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { fileURLToPath } from "node:url";
import { binaries, startServer } from "../scripts/binaries.js";
import { launch, open, profile, scan } from "./support/browser.js";
import { authenticator, eventually, scratch } from "./support/stack.js";

const data = scratch();
const start = fileURLToPath(new URL("../example/start.js", import.meta.url));
const example = await startServer(
  process.execPath,
  [start, "--port=0", "--homeserver-port=0", `--data-dir=${data}`],
  { KEYSTEAD_TEST_BINS: binaries(), KEYSTEAD_RATE_LIMITS: "off" },
  /Open (http\S+)/,
);
const keystead = authenticator({
  KEYSTEAD_HOME: join(data, "authenticator"),
  KEYSTEAD_PASSPHRASE: "only for the example",
});
const browser = await launch();
after(() => browser.close().then(example.stop));

const press = (page, name) => page.getByRole("button", { name }).click();
const text = (page) => page.getByLabel("Text", { exact: true });
const titles = (page) => page.locator("#list strong").allTextContents();
const saved = (page) => page.getByText("Saved", { exact: true }).waitFor();

async function save(page, body) {
  await text(page).fill(body);
  await press(page, /^Save$/);
  await saved(page);
}

async function create(page, title, body) {
  await press(page, "New note");
  await page.getByLabel("Title").fill(title);
  await save(page, body);
}

test("the notes app", async (t) => {
  const context = await profile(browser, t);
  const first = await open(context, example.url);
  await keystead.approve(await scan(first));
  await first.getByText("Live", { exact: true }).waitFor();
  const second = await open(context, example.url);

  await t.test("a note is created and edited, and a second tab follows", async () => {
    await create(first, "Plan", "one");
    await press(second, /^Plan/);
    await save(first, "two");
    await eventually(() => text(second).inputValue(), "two");
  });

  await t.test("a note is published, and made private again", async () => {
    await first.getByText("Public", { exact: true }).click();
    const url = await second.getByRole("link", { name: "Open public link" }).getAttribute("href");
    assert.equal(await (await fetch(url)).text(), "Plan\ntwo");
    await first.locator("label", { hasText: "Private" }).click();
    await second.getByText("This note is private.").waitFor();
    assert.deepEqual([(await fetch(url)).status, (await fetch(url.replace("/pub/", "/priv/"))).status], [404, 401]);
  });

  await t.test("edits in two tabs show a conflict, and neither is lost", async () => {
    await text(second).fill("from the second");
    await save(first, "from the first");
    await second.getByRole("alert").getByText("from the first").waitFor();
    assert.equal(await text(second).inputValue(), "from the second");
    await press(second, "Keep both");
    const excerpts = async () => (await first.locator(".excerpt").allTextContents()).toSorted();
    await eventually(excerpts, ["from the first", "from the second"]);
  });

  await t.test("a tab that has lost its stream still cannot overwrite", async () => {
    const deaf = await context.newPage();
    const ready = { contentType: "text/event-stream", body: 'event: ready\ndata: {"cursor":0}\n\n' };
    await deaf.route(/\/stream/, (route) =>
      route.fulfill({ ...ready, headers: { "access-control-allow-origin": "*" } }),
    );
    await deaf.goto(example.url);
    await press(deaf, /from the first/);
    await save(first, "newer");
    await text(deaf).fill("stale");
    await press(deaf, /^Save$/);
    await deaf.getByRole("alert").getByText("newer").waitFor();
    await press(deaf, "Keep mine");
    await eventually(() => text(first).inputValue(), "stale");
    await deaf.close();
  });

  await t.test("a note is deleted in both tabs", async () => {
    first.once("dialog", (dialog) => dialog.accept());
    await press(first, "Delete");
    await eventually(() => titles(second), ["Plan"]);
  });

  await t.test("script in a note stays text, in the app and at its public link", async () => {
    const markup = `<script>window.ran = 1</script><img src=x onerror="window.ran = 1">`;
    await create(first, markup, markup);
    await first.locator("label", { hasText: "Public" }).click();
    await press(second, /^<script>/);
    assert.equal(await text(second).inputValue(), markup);
    const url = await second.getByRole("link", { name: "Open public link" }).getAttribute("href");
    const published = await open(context, url);
    for (const page of [first, second, published]) assert.equal(await page.evaluate(() => window.ran), undefined);
    assert.equal(await second.locator("#app img[src=x], #app script").count(), 0);
    await published.close();
  });

  await t.test("revocation returns both tabs to sign-in, and an unsaved edit waits for the user", async () => {
    await text(first).fill("not yet saved");
    const { id } = (await keystead.sessions()).find(({ app }) => app === new URL(example.url).host);
    await keystead("revoke", id);
    for (const page of [first, second]) await page.getByText("Access has ended").waitFor();
    assert.doesNotMatch(await second.locator("body").textContent(), /from the second/);
    await keystead.approve(await scan(second));
    await press(first, /not yet saved/);
    await press(first, /^Save$/);
    await second.getByText("not yet saved").waitFor();
  });
});
