import type { Slot } from "../../blob/slot.js";

/** Such as `slot 2 (passphrase "laptop")`. */
export function describeSlot({ index, kind, label }: Slot): string {
  return `slot ${index} (${kind}${label === "" ? "" : ` "${label}"`})`;
}

export function describeSlots(slots: readonly Slot[]): string {
  return slots.map(describeSlot).join(", ");
}
