import { isatty } from "node:tty";
import { BsfsError } from "../common/errors.js";
import { usageError } from "./exit.js";
import { printable } from "./output.js";

export const yesOption = {
  yes: { type: "boolean", alias: "y", describe: "Go ahead without asking" },
} as const;

/** Returns only if the user agrees to `consequence`, such as "this deletes snapshot a for good". */
export async function confirm(argv: { yes?: boolean | undefined }, consequence: string): Promise<void> {
  if (argv.yes === true) return;
  if (!isatty(0)) throw usageError(`${consequence}; pass --yes to go ahead`);
  const { createInterface } = await import("node:readline");
  const lines = createInterface({ input: process.stdin, terminal: false });
  process.stderr.write(`bsfs: ${printable(consequence)}. Go ahead? [y/N] `);
  const answer = await new Promise<string>((resolve) => {
    lines.once("line", resolve).once("close", () => resolve(""));
  });
  lines.close();
  if (!/^y(es)?$/i.test(answer.trim())) throw new BsfsError("ECANCELED", "cancelled; nothing was changed");
}
