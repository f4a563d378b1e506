import type { Command } from "../command.js";
import { initCommand } from "./init.js";
import { keygenCommand } from "./keygen.js";
import { mountCommand } from "./mount.js";
import { syncCommand } from "./sync.js";
import { unmountCommand } from "./unmount.js";

/** In the order of `--help`. */
export const COMMANDS: readonly Command[] = [
  // Mounting
  initCommand,
  mountCommand,
  unmountCommand,
  syncCommand,

  // Upkeep

  // Files without a mount

  // Keys and tenants
  keygenCommand,
];
