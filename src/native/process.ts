import { loadAddon } from "./addon.js";

interface ProcessAddon {
  forbidCoreDumps(): void;
}

/** From now on this process leaves no core file, and the user's other processes cannot read its memory. */
export function forbidCoreDumps(): void {
  (loadAddon() as ProcessAddon).forbidCoreDumps();
}
