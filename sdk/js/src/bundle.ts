// The single file for pages without a bundler.

export * from "./element/index.js";
export * from "./index.js";
