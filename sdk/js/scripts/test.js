// Builds the binaries once, then runs the test files: one after another, or as many at a time as the argument says.

import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { binaries } from "./binaries.js";

process.env.KEYSTEAD_TEST_BINS = binaries();
const files = readdirSync("test").flatMap((name) => (name.endsWith(".test.js") ? [`test/${name}`] : []));
const concurrency = `--test-concurrency=${process.argv[2] ?? 1}`;
const args = ["--test", concurrency, "--test-reporter=spec", "--test-timeout=900000", ...files];
process.exitCode = spawnSync(process.execPath, args, { stdio: "inherit" }).status ?? 1;
