/** Moving file content between the caller's thread and the engine's: whole, or as streams. */

import { Readable, Writable } from "node:stream";
import { checkOptions, invalid } from "./arguments.js";
import { readAhead } from "./read-ahead.js";
import type { Call, Connection } from "./rpc/connection.js";
import { CHUNK_SIZE } from "./rpc/messages.js";
import type { ByteRange } from "./types.js";
import type { Target } from "./worker/targets.js";

/** Room for a second chunk, so that a stream's source works while the engine seals the first. */
const WRITE_BUFFER_SIZE = 2 * CHUNK_SIZE;

const ignore = (): void => undefined;

/** Appends to a draft, through one chunk of memory that travels back and forth. */
class Upload {
  private memory = new ArrayBuffer(0);
  private offset = 0;

  constructor(readonly draft: number) {}

  async append(call: Call, pieces: Uint8Array[]): Promise<void> {
    const total = pieces.reduce((sum, piece) => sum + piece.length, 0);
    const room = Math.min(total, CHUNK_SIZE);
    if (this.memory.byteLength < room) this.memory = new ArrayBuffer(room);
    let filled = 0;
    const send = async (): Promise<void> => {
      this.memory = await call("writeDraft", this.draft, this.offset, this.memory, filled);
      this.offset += filled;
      filled = 0;
    };
    for (const piece of pieces) {
      for (let at = 0; at < piece.length;) {
        const part = piece.subarray(at, at + room - filled);
        new Uint8Array(this.memory).set(part, filled);
        at += part.length;
        filled += part.length;
        if (filled === room) await send();
      }
    }
    if (filled > 0) await send();
  }
}

/** A new draft that holds `data`. */
export async function uploadDraft(call: Call, target: Target, data: Uint8Array): Promise<number> {
  const draft = await call("createDraft", target);
  try {
    await new Upload(draft).append(call, [data]);
    return draft;
  } catch (error) {
    await call("dropDraft", draft).catch(ignore);
    throw error;
  }
}

export function writeWhole(connection: Connection, target: Target, data: Uint8Array): Promise<void> {
  return connection.run(async (call) => {
    if (data.length <= CHUNK_SIZE) await call("writeWhole", target, new Uint8Array(data).buffer);
    else await call("publish", target, await uploadDraft(call, target, data));
  }, data.length);
}

export async function readWhole(connection: Connection, source: Target | { draft: number }): Promise<Buffer> {
  const { memory, length } = await connection.call("readWhole", source);
  return Buffer.from(memory, 0, length);
}

/** `finish` takes the draft over once all is written. By default it publishes it. */
export function writeStream(
  connection: Connection,
  target: Target,
  finish = (draft: number): Promise<void> => connection.call("publish", target, draft),
): Writable {
  connection.checkOpen();
  let upload: Upload;
  let owned: number | undefined;
  return new Writable({
    highWaterMark: WRITE_BUFFER_SIZE,
    construct(done) {
      connection.call("createDraft", target).then((draft) => {
        upload = new Upload((owned = draft));
        done();
      }, done);
    },
    writev(writes, done) {
      const pieces = writes.map(({ chunk }) => chunk as Buffer);
      connection.run((call) => upload.append(call, pieces), CHUNK_SIZE).then(() => done(), done);
    },
    final(done) {
      owned = undefined;
      finish(upload.draft).then(() => done(), done);
    },
    destroy(error, done) {
      const dropped = owned === undefined ? Promise.resolve() : connection.callDirectly("dropDraft", owned);
      void dropped.catch(ignore).then(() => done(error));
    },
  });
}

export function readStream(connection: Connection, target: Target, range: ByteRange): Readable {
  connection.checkOpen();
  const { start = 0, end = Infinity } = checkOptions(range, { start: "count", end: "limit" });
  if (start > end) throw invalid("start must not be past end");
  let handle = 0;
  const chunks = readAhead(start, end + 1, async (offset, wanted) => {
    const { memory, length } = await connection.call("read", handle, offset, wanted);
    return Buffer.from(memory, 0, length);
  });
  return new Readable({
    highWaterMark: CHUNK_SIZE,
    construct(done) {
      connection.call("openReader", target).then((opened) => {
        handle = opened;
        done();
      }, done);
    },
    read() {
      chunks.next().then(
        ({ value }) => this.push(value ?? null),
        (error: unknown) => this.destroy(error as Error),
      );
    },
    destroy(error, done) {
      const closed = chunks.return(undefined).then(() => connection.callDirectly("closeReader", handle));
      void closed.catch(ignore).then(() => done(error));
    },
  });
}
