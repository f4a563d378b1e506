import { randomBytes, randomUUID } from "node:crypto";
import { pipeline } from "node:stream/promises";
import type { Transaction } from "bsfs";
import { expect, it } from "vitest";
import { failsWith, idsOf, MiB, newTenant } from "../support/library.js";

const [a, b, c] = [randomUUID(), randomUUID(), randomUUID()];

it("sees its own changes in call order, shows none outside until the end, and returns its result", async () => {
  const { tenant } = await newTenant();
  await tenant.writeFile(a, "a");
  let leaked: Transaction | undefined;
  const result = await tenant.transaction(async (tx) => {
    leaked = tx;
    await Promise.all([tx.writeFile(b, randomBytes(3 * MiB)), tx.writeFile(b, "b"), tx.deleteFile(a)]);
    await pipeline(["c", "c"], tx.createWriteStream(c));
    const passing = randomUUID();
    await tx.writeFile(passing, "comes and goes");
    await tx.deleteFile(passing);
    await failsWith("ENOENT", tx.readFile(a));
    await failsWith("ENOENT", tx.deleteFile(randomUUID()));
    expect(await idsOf(tenant)).toEqual([a]);
    return String(await tx.readFile(b));
  });
  expect(result).toBe("b");
  expect(await idsOf(tenant)).toEqual([b, c].sort());
  expect(String(await tenant.readFile(c))).toBe("cc");
  await failsWith("CLOSED", leaked!.writeFile(a, "late"));
});

it("changes nothing if its callback throws, a write fails, a stream is unfinished or a deletion is refused", async () => {
  const { tenant } = await newTenant({ quota: 8 * MiB });
  await tenant.writeFile(a, "old");
  const attempt = (spoil: (tx: Transaction) => unknown): Promise<void> =>
    tenant.transaction(async (tx) => {
      await tx.writeFile(a, "new");
      await tx.writeFile(b, randomBytes(4 * MiB));
      await spoil(tx);
    });
  const own = new Error("my own");
  await expect(attempt(() => Promise.reject(own))).rejects.toBe(own);
  await failsWith(
    "EDQUOT",
    attempt((tx) => tx.writeFile(c, randomBytes(9 * MiB)).catch(() => undefined)),
  );
  await failsWith(
    "INVALID_ARGUMENT",
    attempt((tx) => void tx.createWriteStream(c).write("unfinished")),
  );
  await failsWith(
    "ENOENT",
    attempt((tx) => void tx.deleteFile(c).catch(() => undefined)),
  );
  await tenant.writeFile(c, "named later");
  await failsWith(
    "EBUSY",
    attempt((tx) => tx.deleteFile(c).then(() => tenant.fs.link(`/.bsfs/files/${c}`, "/c"))),
  );
  expect(await idsOf(tenant)).toEqual([a, c].sort());
  expect(String(await tenant.readFile(a))).toBe("old");
});

it("loses no update: one whose read is out of date fails with EAGAIN", async () => {
  const { tenant } = await newTenant();
  await tenant.writeFile(a, "0");
  let conflicts = 0;
  const increment = (): Promise<void> =>
    tenant
      .transaction(async (tx) => tx.writeFile(a, String(Number(await tx.readFile(a)) + 1)))
      .catch((error) => {
        expect(error).toMatchObject({ code: "EAGAIN" });
        conflicts++;
        return increment();
      });
  await Promise.all(Array.from({ length: 8 }, increment));
  expect(String(await tenant.readFile(a))).toBe("8");
  expect(conflicts).toBeGreaterThan(0);
});

it("takes 1,000 files and refuses one more", async () => {
  const { tenant } = await newTenant();
  const write = (count: number): Promise<unknown> =>
    tenant.transaction((tx) =>
      Promise.all(Array.from({ length: count }, () => tx.writeFile(randomUUID(), "x"))),
    );
  await failsWith("E2BIG", write(1001));
  await write(1000);
  expect(await idsOf(tenant)).toHaveLength(1000);
});
