/**
 * The latest bytes written to each of a few files, gathered so that small writes make whole units and long
 * extents. A tail lies within one chunk of its file, and no extent lies under it.
 */

import { BufferPool } from "../io/buffer-pool.js";

/** Chunks start at multiples of this in their file. They are also the unit of deduplication. */
export const CHUNK_SIZE = 64 * 1024;
const MAX_TAILS = 32;

export interface Tail {
  readonly start: number;
  end: number;
  readonly bytes: Buffer;
}

export class Tails {
  /** The sum of their lengths. */
  bytes = 0;
  private readonly tails = new Map<number, Tail>();
  private readonly buffers = new BufferPool(CHUNK_SIZE, MAX_TAILS);

  constructor(private readonly store: (content: number, start: number, bytes: Buffer) => void) {}

  get count(): number {
    return this.tails.size;
  }

  get(content: number): Tail | undefined {
    return this.tails.get(content);
  }

  /** `data` goes at the end of the file's tail, if it has one. */
  append(content: number, offset: number, data: Buffer): void {
    const tail = this.tails.get(content) ?? this.begin(content, offset);
    tail.bytes.set(data, offset - tail.start);
    tail.end += data.length;
    this.bytes += data.length;
  }

  /** Removes the file's tail, and lends its bytes to `use`. */
  take(content: number, use?: (content: number, start: number, bytes: Buffer) => void): void {
    const tail = this.tails.get(content);
    if (!tail) return;
    use?.(content, tail.start, tail.bytes.subarray(0, tail.end - tail.start));
    this.tails.delete(content);
    this.bytes -= tail.end - tail.start;
    this.buffers.give(tail.bytes);
  }

  flush(content: number): void {
    this.take(content, this.store);
  }

  flushAll(): void {
    for (const content of this.tails.keys()) this.flush(content);
  }

  private begin(content: number, start: number): Tail {
    if (this.tails.size >= MAX_TAILS) this.flush(this.tails.keys().next().value ?? 0);
    const tail = { start, end: start, bytes: this.buffers.take() };
    this.tails.set(content, tail);
    return tail;
  }
}
