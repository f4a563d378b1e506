/**
 * Buffers for `READ` replies, which stay in use while a read waits for the disk.
 *
 * At most SIZE_CLASSES' counts exist, 24 MiB in all. The last one returned is the next one taken,
 * so reads that never wait share one buffer that stays in the CPU's cache.
 */

import { Busy } from "../../common/busy.js";
import { refusal } from "../../volume/refusal.js";
import { MAX_TRANSFER } from "./protocol.js";
import { Reply } from "./reply.js";

const SIZE_CLASSES = [
  { capacity: 128 * 1024, count: 64 },
  { capacity: MAX_TRANSFER, count: 16 },
];

interface Shelf {
  readonly capacity: number;
  readonly free: Reply[];
  unmade: number;
}

export class ReplyPool {
  private readonly shelves = SIZE_CLASSES.map(({ capacity, count }): Shelf => ({
    capacity,
    free: [],
    unmade: count,
  }));
  private returned: Promise<void> | undefined;
  private onReturn: (() => void) | undefined;

  /** Throws `Busy` while all are in use. */
  take(size: number): Reply {
    const shelf = this.shelfFor(size);
    const reply = shelf.free.pop();
    if (reply) return reply;
    if (shelf.unmade === 0)
      throw new Busy((this.returned ??= new Promise((resolve) => (this.onReturn = resolve))));
    shelf.unmade--;
    return new Reply(shelf.capacity);
  }

  give(reply: Reply): void {
    this.shelfFor(reply.capacity).free.push(reply);
    this.onReturn?.();
    this.returned = this.onReturn = undefined;
  }

  private shelfFor(size: number): Shelf {
    for (const shelf of this.shelves) if (size <= shelf.capacity) return shelf;
    throw refusal("EINVAL");
  }
}
