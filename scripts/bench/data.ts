/** Test data is cipher stream: incompressible, free of duplicates, and the same for the same name. */

import { createCipheriv, createHash } from "node:crypto";
import { closeSync, fsyncSync, mkdirSync, openSync, readSync, writeFileSync, writeSync } from "node:fs";
import { join } from "node:path";
import { KiB, MiB, verify } from "./measure.js";

const FILES_PER_FOLDER = 20;
const ZEROS = Buffer.alloc(MiB);

export class Noise {
  readonly #cipher;

  constructor(name: string) {
    this.#cipher = createCipheriv(
      "aes-256-ctr",
      createHash("sha256").update(name).digest(),
      Buffer.alloc(16),
    );
  }

  bytes(length: number): Buffer {
    if (length <= MiB) return this.#cipher.update(ZEROS.subarray(0, length));
    const all = Buffer.allocUnsafe(length);
    for (let at = 0; at < length; at += MiB) this.bytes(Math.min(MiB, length - at)).copy(all, at);
    return all;
  }

  /** Uniform in [0, 1). */
  fraction(): number {
    return this.bytes(6).readUIntBE(0, 6) / 2 ** 48;
  }

  /** The first `count` of the numbers below `limit` in a random order. */
  sample(count: number, limit: number): number[] {
    const chosen = new Set<number>();
    while (chosen.size < Math.min(count, limit)) chosen.add(Math.floor(this.fraction() * limit));
    return [...chosen];
  }
}

export function* noiseChunks(name: string, length: number): Generator<Buffer> {
  const noise = new Noise(name);
  for (let at = 0; at < length; at += MiB) yield noise.bytes(Math.min(MiB, length - at));
}

export function* slices(data: Buffer, size: number): Generator<Buffer> {
  for (let at = 0; at < data.length; at += size) yield data.subarray(at, at + size);
}

export function withFile<T>(path: string, flags: string, use: (fd: number) => T): T {
  const fd = openSync(path, flags);
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

/** One call a chunk, then fsync. */
export function writeChunks(path: string, chunks: Iterable<Buffer>): void {
  withFile(path, "w", (fd) => {
    for (const chunk of chunks) verify(writeSync(fd, chunk) === chunk.length, "a short write");
    fsyncSync(fd);
  });
}

/** Chunks are at most 1 MiB long. */
export function verifyChunks(path: string, chunks: Iterable<Buffer>): void {
  const found = Buffer.alloc(MiB);
  withFile(path, "r", (fd) => {
    for (const chunk of chunks) {
      verify(chunk.equals(found.subarray(0, readSync(fd, found, 0, chunk.length, null))), path);
    }
    verify(readSync(fd, found) === 0, `the length of ${path}`);
  });
}

/** Writes files of log-normal size around 4 KiB, and returns how many files and folders there are. */
export function writeTree(root: string, files: number): number {
  const noise = new Noise("tree");
  const folderOf = (file: number): string => join(root, `folder-${Math.floor(file / FILES_PER_FOLDER)}`);
  for (let file = 0; file < files; file++) {
    const normal = Math.sqrt(-2 * Math.log(1 - noise.fraction())) * Math.cos(2 * Math.PI * noise.fraction());
    if (file % FILES_PER_FOLDER === 0) mkdirSync(folderOf(file), { recursive: true });
    writeFileSync(join(folderOf(file), `file-${file}`), noise.bytes(Math.ceil(4 * KiB * Math.exp(normal))));
  }
  return 1 + Math.ceil(files / FILES_PER_FOLDER) + files;
}
