/**
 * Tells the kernel of changes that it did not make.
 *
 * The kernel takes locks for an invalidation that a request of ours may hold, so they are written by another
 * thread, one batch at a time. A node or name is in the waiting batch at most once, and whoever changes the
 * volume bounds that batch by awaiting `delivered`.
 *
 * A node that we have just handed out may not exist in the kernel yet, which would then cache what it was told
 * before the change. So an invalidation that misses is repeated for as long as the node counts as held.
 */

import { setTimeout as sleep } from "node:timers/promises";
import type { FuseChannel } from "../../native/fuse.js";
import type { ChangeListener } from "../../volume/changes.js";
import { MAX_NAME_LENGTH } from "../../volume/types.js";
import { INVALIDATE_ENTRY, INVALIDATE_INODE, Notification, OUT_HEADER } from "./protocol.js";
import { Reply } from "./reply.js";

/** The offset that leaves the cached pages alone. */
const ATTRIBUTES_ONLY = -1;
/** The pauses between repeats double up to this, so that no mistake in the holds can hang a caller. */
const MAX_PAUSE_MS = 2048;

interface Notice {
  readonly message: Buffer;
  readonly node?: number | undefined;
}

export class Invalidator implements ChangeListener {
  private readonly scratch = new Reply(INVALIDATE_ENTRY.end + MAX_NAME_LENGTH + 1);
  private readonly waiting = new Map<string, Notice>();
  private lastBatch = Promise.resolve();

  constructor(
    private readonly channel: Pick<FuseChannel, "send" | "notify">,
    private readonly kernelKnows: () => boolean,
    private readonly kernelHolds: (node: number) => boolean,
  ) {}

  entryChanged(folder: number, name: Buffer): void {
    if (this.kernelKnows()) return;
    const { scratch } = this;
    scratch.u64(INVALIDATE_ENTRY.folder, folder);
    scratch.u32(INVALIDATE_ENTRY.nameLength, name.length);
    scratch.u32(INVALIDATE_ENTRY.flags, 0);
    const end = scratch.bytes(scratch.bytes(INVALIDATE_ENTRY.end, name), Buffer.of(0));
    this.enqueue(scratch.finishNotification(Notification.invalidateEntry, end));
  }

  nodeChanged(node: number, content: boolean): void {
    if (!this.kernelKnows()) this.enqueue(this.inodeMessage(node, content ? 0 : ATTRIBUTES_ONLY), node);
  }

  delivered(): Promise<void> {
    return this.lastBatch;
  }

  /** This takes none of those locks, so it can be written here and now. */
  expireAttributes(node: number): void {
    const message = this.inodeMessage(node, ATTRIBUTES_ONLY);
    this.channel.send(message, message.length);
  }

  private inodeMessage(node: number, offset: number): Buffer {
    this.scratch.u64(INVALIDATE_INODE.node, node);
    this.scratch.u64(INVALIDATE_INODE.offset, offset);
    this.scratch.u64(INVALIDATE_INODE.length, 0);
    return this.scratch.finishNotification(Notification.invalidateInode, INVALIDATE_INODE.end);
  }

  private enqueue(message: Buffer, node?: number): void {
    if (this.waiting.size === 0) this.lastBatch = this.lastBatch.then(() => this.flush());
    this.waiting.set(message.toString("latin1"), { message: Buffer.from(message), node });
  }

  private async flush(): Promise<void> {
    const notices = [...this.waiting.values()];
    this.waiting.clear();
    let missed = await this.deliver(notices);
    for (let pause = 1; missed.length > 0 && pause <= MAX_PAUSE_MS; pause *= 2) {
      await sleep(pause);
      missed = await this.deliver(missed);
    }
  }

  /** Gives those that have to be repeated. */
  private async deliver(notices: readonly Notice[]): Promise<Notice[]> {
    const batch = Buffer.concat(notices.map(({ message }) => message));
    await this.channel.notify(batch);
    let at = 0;
    return notices.filter(({ message, node }) => {
      const missed = batch.readUInt32LE(at + OUT_HEADER.unique) !== 0;
      at += message.length;
      return missed && node !== undefined && this.kernelHolds(node);
    });
  }
}
