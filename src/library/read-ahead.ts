import { CHUNK_SIZE } from "./rpc/messages.js";

/** Enough to hide the round trip to a cluster or a cold disk. */
const MAX_READS_UNDER_WAY = 8;

/**
 * The chunks from `start` up to `end`, or up to the first short one, in order. The window opens gradually, so a
 * small file costs one read. No read is under way any more once the generator has finished.
 */
export async function* readAhead(
  start: number,
  end: number,
  read: (offset: number, length: number) => Promise<Buffer>,
): AsyncGenerator<Buffer, undefined> {
  const reads: Promise<Buffer>[] = [];
  try {
    for (let at = start, window = 1; ; window = Math.min(2 * window, MAX_READS_UNDER_WAY)) {
      for (; at < end && reads.length < window; at += CHUNK_SIZE) {
        const pending = read(at, Math.min(CHUNK_SIZE, end - at));
        // Its failure is reported when its turn comes.
        pending.catch(() => undefined);
        reads.push(pending);
      }
      const chunk = await reads.shift();
      if (chunk?.length) yield chunk;
      if (chunk?.length !== CHUNK_SIZE) return;
    }
  } finally {
    await Promise.allSettled(reads);
  }
}
