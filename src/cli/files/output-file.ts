import { pipeline } from "node:stream/promises";
import { whenReady } from "../../common/busy.js";
import { CHUNK_SIZE } from "../../library/rpc/messages.js";
import { demandRegular } from "../../library/worker/targets.js";
import type { Volume } from "../../volume/volume.js";
import { concerning } from "./transfer.js";

/** The bytes of a file from `start` up to `end`. */
export async function* chunksOf(
  volume: Volume,
  node: number,
  start: number,
  end: number,
): AsyncGenerator<Buffer> {
  for (let at = start; at < end; at += CHUNK_SIZE) {
    const chunk = Buffer.allocUnsafe(Math.min(CHUNK_SIZE, end - at));
    yield chunk.subarray(0, await whenReady(() => volume.read(node, at, chunk)));
  }
}

export function outputFile(volume: Volume, path: string): Promise<void> {
  return concerning(path, () => {
    const { number, size } = demandRegular(volume.resolve(Buffer.from(path)));
    return pipeline(chunksOf(volume, number, 0, size), process.stdout, { end: false });
  });
}
