/**
 * The deduplication index: which places in which files hold a chunk with a given keyed hash. It names places in
 * files, not in blocks, so GC need not know of it. An entry goes when any byte of its chunk does.
 */

import { CHUNK_KEY, CHUNK_VALUE, FINGERPRINT_KEY, NO_VALUE, readKey, readValue, RefKind } from "../keys.js";
import type { Storage } from "../storage.js";
import { CHUNK_SIZE } from "./tails.js";

export interface Place {
  readonly content: number;
  readonly start: number;
}

export interface IndexedChunk extends Place {
  readonly fingerprint: Buffer;
}

export function chunkKey({ content, start }: Place): Buffer {
  return CHUNK_KEY.encode({ kind: RefKind.chunk, content, start });
}

export function fingerprintKey({ fingerprint, content, start }: IndexedChunk): Buffer {
  return FINGERPRINT_KEY.encode({ kind: RefKind.fingerprint, fingerprint, content, start });
}

export class Fingerprints {
  constructor(private readonly storage: Storage) {}

  find(fingerprint: Buffer): Place | undefined {
    let place: Place | undefined;
    const first = fingerprintKey({ fingerprint, content: 0, start: 0 });
    this.storage.trees.refs.scan(first, FINGERPRINT_KEY.offsets.content, (entry) => {
      place = readKey(FINGERPRINT_KEY, entry);
      return false;
    });
    return place;
  }

  add(chunk: IndexedChunk, length: number): void {
    const { trees, tallies } = this.storage;
    trees.refs.put(chunkKey(chunk), CHUNK_VALUE.encode({ fingerprint: chunk.fingerprint, length }));
    trees.refs.put(fingerprintKey(chunk), NO_VALUE);
    tallies.fingerprints++;
  }

  /** The first `limit` chunks that reach into the range. */
  within(content: number, from: number, to: number, limit = Infinity): IndexedChunk[] {
    const found: IndexedChunk[] = [];
    if (this.storage.tallies.fingerprints === 0) return found;
    const first = chunkKey({ content, start: from - (from % CHUNK_SIZE) });
    this.storage.trees.refs.scan(first, CHUNK_KEY.offsets.start, (entry) => {
      const { start } = readKey(CHUNK_KEY, entry);
      const { fingerprint, length } = readValue(CHUNK_VALUE, entry);
      if (start < to && start + length > from) found.push({ content, start, fingerprint });
      return start < to && found.length < limit;
    });
    return found;
  }

  remove(chunks: readonly IndexedChunk[]): void {
    const { trees, tallies } = this.storage;
    for (const chunk of chunks) {
      trees.refs.delete(chunkKey(chunk));
      trees.refs.delete(fingerprintKey(chunk));
      tallies.fingerprints--;
    }
  }
}
