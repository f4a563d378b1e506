import type { Command } from "../command.js";

/** In the order of `--help`. */
export const COMMANDS: readonly Command[] = [
  // Mounting

  // Upkeep

  // Files without a mount

  // Keys and tenants
];
