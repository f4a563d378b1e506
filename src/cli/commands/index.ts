import type { Command } from "../command.js";
import { initCommand } from "./init.js";
import { keyCommand } from "./key.js";
import { keygenCommand } from "./keygen.js";
import { mountCommand } from "./mount.js";
import { passwdCommand } from "./passwd.js";
import { rekeyCommand } from "./rekey.js";
import { syncCommand } from "./sync.js";
import { tenantCommand } from "./tenant.js";
import { unmountCommand } from "./unmount.js";
import { wipeCommand } from "./wipe.js";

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
  keyCommand,
  passwdCommand,
  rekeyCommand,
  wipeCommand,
  tenantCommand,
];
