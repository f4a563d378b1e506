import { fileURLToPath } from "node:url";
import { run, succeeded } from "../../support/cli.js";

/** Runs a script of this folder. Node lacks many of the system calls that a filesystem has to answer. */
export function python(script: string, ...args: string[]): Promise<string> {
  return succeeded(
    run("python3", ["-B", fileURLToPath(new URL(script, import.meta.url)), ...args], { timeout: 100_000 }),
  );
}
