import { randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { expect, it } from "vitest";
import { failsWith, idsOf, MiB, newTenant, reopen } from "../support/library.js";
import { until } from "../support/mount.js";

const id = randomUUID();

it("a stream of uneven chunks appears only on finish, and reads back in ranges", async () => {
  const { tenant } = await newTenant();
  const chunks = [1, 0, 3 * MiB + 1, 100, 4096, MiB, 7].map((size) => randomBytes(size));
  const all = Buffer.concat(chunks);
  await pipeline(async function* () {
    yield* chunks;
    expect(await idsOf(tenant)).toEqual([]);
  }, tenant.createWriteStream(id));
  for (const range of [
    {},
    { start: 5 },
    { end: 0 },
    { start: MiB - 1, end: 3 * MiB },
    { start: 9 * MiB },
    { end: 9 * MiB },
  ]) {
    const { start = 0, end = Infinity }: { start?: number; end?: number } = range;
    expect((await buffer(tenant.createReadStream(id, range))).equals(all.subarray(start, end + 1))).toBe(
      true,
    );
  }
  await failsWith("INVALID_ARGUMENT", () => tenant.createReadStream(id, { start: 2, end: 1 }));
  await failsWith("ENOENT", buffer(tenant.createReadStream(randomUUID())));
  await pipeline([], tenant.createWriteStream(id));
  expect(await tenant.readFile(id)).toHaveLength(0);
});

it("neither direction runs far ahead of its slower side", async () => {
  const { tenant } = await newTenant();
  const [chunk, writer] = [randomBytes(MiB / 4), tenant.createWriteStream(id)];
  let mostBuffered = 0;
  await pipeline(function* () {
    for (let i = 0; i < 128; i++) {
      mostBuffered = Math.max(mostBuffered, writer.writableLength);
      yield chunk;
    }
  }, writer);
  expect(mostBuffered).toBeLessThanOrEqual(3 * MiB);

  const reader = tenant.createReadStream(id);
  await once(reader, "readable");
  for (let turn = 0; turn < 40; turn++) await tenant.stat(id);
  expect(reader.readableLength).toBeLessThanOrEqual(2 * MiB);
  reader.destroy();
});

it.each(["fails", "is aborted"])(
  "a stream that %s leaves the old file whole and leaks no space",
  async (how) => {
    const { tenant } = await newTenant();
    await tenant.writeFile(id, "old");
    const before = (await tenant.space()).usedBytes;
    const [abort, writer] = [new AbortController(), tenant.createWriteStream(id)];
    async function* source(): AsyncGenerator<Buffer> {
      for (let i = 0; i < 16; i++) yield randomBytes(MiB);
      expect((await tenant.space()).usedBytes).toBeGreaterThan(before + 8 * MiB);
      if (how === "fails") throw new Error("the source broke");
      abort.abort();
      yield Buffer.from("more");
    }
    await expect(pipeline(source, writer, { signal: abort.signal })).rejects.toThrow(/broke|aborted/);
    await until(async () => (await tenant.space()).usedBytes < before + MiB);
    expect(String(await tenant.readFile(id))).toBe("old");
  },
);

it("a reader keeps its version through a replacement, a deletion and a new file of the same id", async () => {
  const { tenant } = await newTenant();
  const [first, second] = [randomBytes(6 * MiB), randomBytes(5 * MiB)];
  const readers = [];
  for (const data of [first, second]) {
    await tenant.writeFile(id, data);
    readers.push(tenant.createReadStream(id));
    await once(readers.at(-1)!, "readable");
  }
  await tenant.deleteFile(id);
  await failsWith("ENOENT", tenant.readFile(id));
  await tenant.writeFile(id, "third");
  expect((await buffer(readers[0]!)).equals(first)).toBe(true);
  expect((await buffer(readers[1]!)).equals(second)).toBe(true);
  expect(String(await tenant.readFile(id))).toBe("third");
  expect(await idsOf(tenant)).toEqual([id]);
});

it("closing the tenant fails an unfinished stream, and nothing of it stays", async () => {
  const { box, tenant } = await newTenant();
  const writing = pipeline(async function* () {
    yield randomBytes(4 * MiB);
    await tenant.close();
    yield Buffer.from("late");
  }, tenant.createWriteStream(id));
  await failsWith("CLOSED", writing);
  expect(await idsOf(await reopen(box))).toEqual([]);
});
