import { randomBytes } from "node:crypto";
import { KEY_SIZE } from "../../blob/secret.js";
import type { NewSlot } from "../../blob/slot-keys.js";
import { print } from "../output.js";

export interface RecoveryKey {
  readonly slot: NewSlot;
  /** For when the slot is durable. Outside a terminal it prints only the key, which makes a key file. */
  show(): void;
}

export function makeRecoveryKey(label?: string): RecoveryKey {
  const key = randomBytes(KEY_SIZE);
  return {
    slot: { secret: { kind: "key", key }, label, recovery: true },
    show() {
      const hex = key.toString("hex");
      key.fill(0);
      const explained = [
        "This recovery key opens the blob if its other secrets are lost. It is shown only this once:",
        "",
        `    ${hex}`,
        "",
        "Keep it offline. Type it at a passphrase prompt, or save it for --key-file.",
      ];
      (process.stdout.isTTY ? explained : [hex]).forEach(print);
    },
  };
}
