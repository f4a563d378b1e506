import type { Command } from "../command.js";
import { initCommand } from "./init.js";
import { keygenCommand } from "./keygen.js";

/** In the order of `--help`. */
export const COMMANDS: readonly Command[] = [
  // Mounting
  initCommand,

  // Upkeep

  // Files without a mount

  // Keys and tenants
  keygenCommand,
];
