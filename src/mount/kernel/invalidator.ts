/**
 * Tells the kernel of changes that it did not make.
 *
 * The kernel takes locks for an invalidation that a request of ours may hold, so they are written by another
 * thread, one batch at a time. A node or name is in the waiting batch at most once, and whoever changes the
 * volume bounds that batch by awaiting `delivered`.
 */

import type { FuseChannel } from "../../native/fuse.js";
import type { ChangeListener } from "../../volume/changes.js";
import { MAX_NAME_LENGTH } from "../../volume/types.js";
import { INVALIDATE_ENTRY, INVALIDATE_INODE, Notification } from "./protocol.js";
import { Reply } from "./reply.js";

/** The offset that leaves the cached pages alone. */
const ATTRIBUTES_ONLY = -1;

export class Invalidator implements ChangeListener {
  private readonly scratch = new Reply(INVALIDATE_ENTRY.end + MAX_NAME_LENGTH + 1);
  private readonly waiting = new Map<string, Buffer>();
  private lastBatch = Promise.resolve();

  constructor(
    private readonly channel: Pick<FuseChannel, "send" | "notify">,
    private readonly kernelKnows: () => boolean,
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
    if (!this.kernelKnows()) this.enqueue(this.inodeMessage(node, content ? 0 : ATTRIBUTES_ONLY));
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

  private enqueue(message: Buffer): void {
    if (this.waiting.size === 0) this.lastBatch = this.lastBatch.then(() => this.flush());
    this.waiting.set(message.toString("latin1"), Buffer.from(message));
  }

  private flush(): Promise<void> {
    const batch = Buffer.concat([...this.waiting.values()]);
    this.waiting.clear();
    return this.channel.notify(batch);
  }
}
