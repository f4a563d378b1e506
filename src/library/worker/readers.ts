/** Open files. A reader sees the content that it began with, even if the file is replaced or deleted. */

import { whenReady } from "../../common/busy.js";
import { BsfsError } from "../../common/errors.js";
import type { Reader } from "../../tenant/files.js";
import { viewOf } from "../../volume/node-id.js";
import type { Volume } from "../../volume/volume.js";
import { readAhead } from "../read-ahead.js";

/** As in Node's own `readFile`. */
const MAX_WHOLE_FILE = 2 ** 31 - 1;

export class Readers {
  private readonly holds = new Map<number, Reader>();
  private lastHandle = 0;

  constructor(private readonly volume: Volume) {}

  get count(): number {
    return this.holds.size;
  }

  open(node: number): number {
    this.holds.set(++this.lastHandle, this.hold(node));
    return this.lastHandle;
  }

  nodeOf(handle: number): number {
    const hold = this.holds.get(handle);
    if (!hold) throw new BsfsError("CLOSED", "the stream has been closed");
    return hold.number;
  }

  /** At most `length` bytes, in memory that can be handed to another thread. */
  async read(
    handle: number,
    offset: number,
    length: number,
  ): Promise<{ memory: ArrayBuffer; length: number }> {
    const { size } = this.volume.stat(this.nodeOf(handle));
    const wanted = Math.max(Math.min(length, size - offset), 0);
    if (wanted > MAX_WHOLE_FILE) {
      throw new BsfsError("EFBIG", "the file is too large for one Buffer; use createReadStream");
    }
    const memory = new ArrayBuffer(wanted);
    const readChunk = async (at: number, count: number): Promise<Buffer> => {
      const chunk = Buffer.from(memory, at, count);
      return chunk.subarray(
        0,
        await whenReady(() => this.volume.read(this.nodeOf(handle), offset + at, chunk)),
      );
    };
    let done = 0;
    for await (const chunk of readAhead(0, wanted, readChunk)) done += chunk.length;
    return { memory, length: done };
  }

  async readWhole(node: number): ReturnType<Readers["read"]> {
    const handle = this.open(node);
    return this.read(handle, 0, Infinity).finally(() => this.close(handle));
  }

  close(handle: number): void {
    this.holds.get(handle)?.close();
    this.holds.delete(handle);
  }

  private hold(node: number): Reader {
    const { volume } = this;
    if (!volume.readOnly && viewOf(node) === 0) return volume.engine.files.openReader(node);
    volume.retain(node);
    return { number: node, close: () => volume.release(node) };
  }
}
