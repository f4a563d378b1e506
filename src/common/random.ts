import { randomFillSync } from "node:crypto";

/** Each call to the CSPRNG has a fixed cost, which is large beside that of a few bytes. */
const pool = Buffer.alloc(64 * 1024);
let used = pool.length;

/** Up to 64 KiB of random bytes, good until the next call. They linger in memory, so they are not for secrets. */
export function borrowRandom(length: number): Buffer {
  if (used + length > pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  return pool.subarray(used, (used += length));
}
