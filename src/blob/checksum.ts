/** A checksum tells a torn or decayed structure from a whole one. It needs no key, and proves nothing else. */

import { createHash } from "node:crypto";

export const CHECKSUM_SIZE = 32;

export function sha256(data: Buffer | string): Buffer {
  return createHash("sha256").update(data).digest();
}

export function storedChecksum(structure: Buffer): Buffer {
  return structure.subarray(-CHECKSUM_SIZE);
}

/** Sets the last bytes of `structure` to the SHA-256 of all before them. */
export function withChecksum(structure: Buffer): Buffer {
  sha256(structure.subarray(0, -CHECKSUM_SIZE)).copy(storedChecksum(structure));
  return structure;
}

export function isIntact(structure: Buffer): boolean {
  return sha256(structure.subarray(0, -CHECKSUM_SIZE)).equals(storedChecksum(structure));
}
