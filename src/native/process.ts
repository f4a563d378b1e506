import { loadAddon } from "./addon.js";

export const STOP_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

interface ProcessAddon {
  forbidCoreDumps(): void;
}

/** From now on this process leaves no core file, and the user's other processes cannot read its memory. */
export function forbidCoreDumps(): void {
  (loadAddon() as ProcessAddon).forbidCoreDumps();
}
