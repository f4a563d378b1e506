import { fileURLToPath } from "node:url";
import { type Outcome, run } from "./cli.js";

export const READER_PATH = fileURLToPath(new URL("../../scripts/read-blob/main.js", import.meta.url));

/** Runs the second reader. */
export function readBlob(...args: string[]): Promise<Outcome> {
  return run(process.execPath, [READER_PATH, ...args]);
}
