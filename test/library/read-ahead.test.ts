import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, it } from "vitest";
import { readAhead } from "../../src/library/read-ahead.js";

const MiB = 2 ** 20;

function source(size: number, failAt = -1) {
  const counts = { started: 0, underWay: 0, most: 0 };
  const read = async (offset: number, length: number): Promise<Buffer> => {
    counts.started++;
    counts.most = Math.max(counts.most, ++counts.underWay);
    await nextTurn();
    counts.underWay--;
    if (offset === failAt) throw new Error("bad sector");
    return Buffer.alloc(Math.max(Math.min(length, size - offset), 0), offset / MiB);
  };
  return { counts, chunks: readAhead(0, Infinity, read) };
}

it("reads a small file with one call", async () => {
  const { counts, chunks } = source(100);
  for await (const chunk of chunks) expect(chunk).toHaveLength(100);
  expect(counts.started).toBe(1);
});

it("keeps up to eight reads under way, gives all before a failure in order, and leaves none behind", async () => {
  const { counts, chunks } = source(64 * MiB, 30 * MiB);
  let next = 0;
  await expect(async () => {
    for await (const chunk of chunks) expect(chunk[0]).toBe(next++);
  }).rejects.toThrow("bad sector");
  expect(next).toBe(30);
  expect(counts.underWay).toBe(0);
  expect(counts.most).toBeGreaterThan(4);
  expect(counts.most).toBeLessThanOrEqual(8);
});
