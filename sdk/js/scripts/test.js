// Builds the binaries once, then runs the test files one after another, so that only one browser is open at a time.

import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { binaries } from "./binaries.js";

process.env.KEYSTEAD_TEST_BINS = binaries();
const files = readdirSync("test").flatMap((name) => (name.endsWith(".test.js") ? [`test/${name}`] : []));
const args = ["--test", "--test-concurrency=1", "--test-reporter=spec", "--test-timeout=900000", ...files];
process.exitCode = spawnSync(process.execPath, args, { stdio: "inherit" }).status ?? 1;
