import { describe, expect, it } from "vitest";
import { Invalidator } from "../../../src/mount/kernel/invalidator.js";
import { OUT_HEADER } from "../../../src/mount/kernel/protocol.js";

/** How often a change is announced to a kernel that makes the node only after `misses` attempts. */
async function attempts(misses: number, isHeld: boolean): Promise<number> {
  let count = 0;
  const notify = async (batch: Buffer) =>
    void batch.writeUInt32LE(Number(count++ < misses), OUT_HEADER.unique);
  const invalidator = new Invalidator(
    { notify, send: () => undefined },
    () => false,
    () => isHeld,
  );
  invalidator.nodeChanged(7, true);
  await invalidator.delivered();
  return count;
}

describe("an invalidation that finds no node in the kernel", () => {
  it("is repeated until it does, if the node has been handed out", async () => {
    expect(await attempts(3, true)).toBe(4);
  });

  it("is not repeated otherwise", async () => {
    expect(await attempts(3, false)).toBe(1);
  });
});
