import { pipeline } from "node:stream/promises";
import { whenReady } from "../../common/busy.js";
import { readAhead } from "../../library/read-ahead.js";
import { demandRegular } from "../../library/worker/targets.js";
import type { Volume } from "../../volume/volume.js";
import { concerning } from "./transfer.js";

/** The bytes of a file from `start` up to `end`. */
export function chunksOf(volume: Volume, node: number, start: number, end: number): AsyncGenerator<Buffer> {
  return readAhead(start, end, async (offset, length) => {
    const chunk = Buffer.allocUnsafe(length);
    return chunk.subarray(0, await whenReady(() => volume.read(node, offset, chunk)));
  });
}

export function outputFile(volume: Volume, path: string): Promise<void> {
  return concerning(path, () => {
    const { number, size } = demandRegular(volume.resolve(Buffer.from(path)));
    return pipeline(chunksOf(volume, number, 0, size), process.stdout, { end: false });
  });
}
