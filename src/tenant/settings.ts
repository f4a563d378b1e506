/** The settings that can change during a blob's life, as callers give them. */

import { BsfsError } from "../common/errors.js";
import { type CipherName, CIPHERS } from "../native/keyring-types.js";
import type { Settings } from "./commit/superblock.js";

export interface SettingsChange {
  /** In bytes; 0 for none. */
  readonly quota?: number | undefined;
  readonly cipher?: CipherName | undefined;
  readonly dedup?: boolean | undefined;
}

export const CIPHER_NAMES = Object.keys(CIPHERS) as CipherName[];

export function cipherName(cipher: number): CipherName | undefined {
  return CIPHER_NAMES.find((name) => CIPHERS[name] === cipher);
}

/** Changes nothing if any value is wrong. */
export function applySettings(settings: Settings, { quota, cipher, dedup }: SettingsChange): void {
  if (quota !== undefined && !(Number.isSafeInteger(quota) && quota >= 0)) {
    throw new BsfsError("INVALID_ARGUMENT", "the quota must be a whole number of bytes, or 0 for none");
  }
  if (cipher !== undefined && !CIPHER_NAMES.includes(cipher)) {
    throw new BsfsError("INVALID_ARGUMENT", `the cipher must be ${CIPHER_NAMES.join(" or ")}`);
  }
  if (quota !== undefined) settings.quota = quota;
  if (cipher !== undefined) settings.cipher = CIPHERS[cipher];
  if (dedup !== undefined) settings.dedup = dedup ? 1 : 0;
}
