/** The protocol of `bsfs pipe`, which docs/library.md describes. Requests are answered one at a time. */

import { once } from "node:events";
import { finished } from "node:stream/promises";
import { hasCode, toBsfsError } from "../../common/errors.js";
import { layout, u32, u8 } from "../../common/layout.js";
import { CHUNK_SIZE } from "../../library/rpc/messages.js";
import { Tenant } from "../../library/tenant.js";
import { usageError } from "../exit.js";

const HEADER = layout({ kind: u8, length: u32 });

interface Frame {
  kind: string;
  payload: Buffer;
}

type Frames = AsyncGenerator<Frame, undefined>;

const brokenProtocol = (): Error => usageError("the input does not follow the protocol; see docs/library.md");

async function* readFrames(input: AsyncIterable<Buffer>): Frames {
  let pieces: Buffer[] = [];
  let held = 0;
  let header: ReturnType<typeof HEADER.read> | undefined;
  for await (const piece of input) {
    pieces.push(piece);
    held += piece.length;
    for (let wanted = header?.length ?? HEADER.size; held >= wanted; wanted = header?.length ?? HEADER.size) {
      const all = pieces.length === 1 && pieces[0] ? pieces[0] : Buffer.concat(pieces);
      [pieces, held] = [[all.subarray(wanted)], held - wanted];
      if (header) yield { kind: String.fromCharCode(header.kind), payload: all.subarray(0, wanted) };
      header = header ? undefined : HEADER.read(all, 0);
      if (header && header.length > CHUNK_SIZE) throw brokenProtocol();
    }
  }
  if (held > 0 || header) throw brokenProtocol();
}

async function send(kind: "D" | "E" | "F", payload: Buffer = Buffer.alloc(0)): Promise<void> {
  process.stdout.write(HEADER.encode({ kind: kind.charCodeAt(0), length: payload.length }));
  if (!process.stdout.write(payload)) await once(process.stdout, "drain");
}

async function answer(work: () => Promise<unknown>): Promise<void> {
  try {
    await work();
  } catch (error) {
    const { code, message } = toBsfsError(error);
    return send("F", Buffer.from(JSON.stringify({ code, message })));
  }
  await send("E");
}

/** Reads the data to its end even after a failure, so that the next request starts where it should. */
async function write(tenant: Tenant, id: string, frames: Frames): Promise<void> {
  let failure: { error: unknown } | undefined;
  let stream: ReturnType<Tenant["createWriteStream"]> | undefined;
  try {
    stream = tenant.createWriteStream(id).on("error", (error) => (failure ??= { error }));
  } catch (error) {
    failure = { error };
  }
  for (;;) {
    const { value: frame } = await frames.next();
    if (frame?.kind === "E") break;
    if (frame?.kind !== "D") throw brokenProtocol();
    if (!failure) await new Promise((resolve) => stream?.write(frame.payload, resolve));
  }
  await answer(async () => {
    if (failure || !stream) throw failure?.error;
    await finished(stream.end());
  });
}

async function serve(tenant: Tenant, { kind, payload }: Frame, frames: Frames): Promise<void> {
  const id = payload.toString();
  switch (kind) {
    case "W":
      return write(tenant, id, frames);
    case "X":
      return answer(() => tenant.deleteFile(id));
    case "R":
      return answer(async () => {
        for await (const chunk of tenant.createReadStream(id)) await send("D", chunk as Buffer);
      });
    case "L":
      return answer(async () => {
        for await (const file of tenant.list()) await send("D", Buffer.from(file.id));
      });
    default:
      throw brokenProtocol();
  }
}

async function openOrCreate(blob: string, key: Buffer): Promise<Tenant> {
  try {
    return await Tenant.open(blob, { key });
  } catch (error) {
    if (!hasCode(error, "BLOB_MISSING")) throw error;
    return await Tenant.create(blob, { key });
  } finally {
    key.fill(0);
  }
}

export async function servePipe(blob: string): Promise<void> {
  const frames = readFrames(process.stdin);
  let tenant: Tenant | undefined;
  try {
    const { value: first } = await frames.next();
    if (first?.kind !== "K") throw brokenProtocol();
    await answer(async () => (tenant = await openOrCreate(blob, first.payload)));
    if (!tenant) return;
    for await (const frame of frames) {
      if (frame.kind === "Q") return;
      await serve(tenant, frame, frames);
    }
  } finally {
    process.stdin.destroy();
    await tenant?.close();
  }
}
