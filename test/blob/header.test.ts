import { randomBytes } from "node:crypto";
import fc from "fast-check";
import { beforeAll, describe, expect, it } from "vitest";
import { Anchor } from "../../src/blob/anchor.js";
import { storedChecksum, withChecksum } from "../../src/blob/checksum.js";
import { commitLayout, recordLayout } from "../../src/blob/commit-record.js";
import { COPIES, headerOffset, recordOffset } from "../../src/blob/geometry.js";
import { encodeHeader, headerLayout } from "../../src/blob/header.js";
import type { Cost } from "../../src/blob/slot.js";
import { readHeader } from "../../src/blob/system-area.js";
import { wipeSlots } from "../../src/blob/wipe.js";
import { Purpose } from "../../src/native/keyring-types.js";
import { CHEAP_COST, newBlob, newKey, SystemAreaDevice, tryOpen } from "../support/system-area-device.js";
import { useTemporaryStateFolder, withAnchor } from "../support/system-area-device.js";

useTemporaryStateFolder();

const secret = newKey();
const passphrase = { kind: "passphrase", passphrase: "tangerine" } as const;
const { offsets } = headerLayout;
let sound: SystemAreaDevice;

beforeAll(async () => {
  sound = await newBlob({ secret, label: "first" }, { secret: passphrase, cost: CHEAP_COST });
});

function withHeaders(edit: (sector: Buffer) => unknown): SystemAreaDevice {
  const device = sound.copy();
  for (const copy of COPIES) edit(device.sector(headerOffset(copy)));
  return device;
}

function withRecords(device: SystemAreaDevice, edit: (sector: Buffer) => unknown): SystemAreaDevice {
  for (const sector of COPIES.map((copy) => device.sector(recordOffset(1, copy)))) {
    edit(sector);
    withChecksum(sector);
  }
  return device;
}

/** All that can be done without a key: the checksums are right, and the records name the new header. */
function forged(edit: (sector: Buffer) => unknown): SystemAreaDevice {
  const device = withHeaders((sector) => (edit(sector), withChecksum(sector)));
  return withRecords(device, (record) => storedChecksum(device.sector(0)).copy(record));
}

describe("a header", () => {
  it("tells a foreign file from a damaged blob and a truncated one", async () => {
    for (const bytes of [
      Buffer.alloc(0),
      Buffer.from("text\n"),
      Buffer.alloc(1 << 16),
      randomBytes(1 << 16),
    ]) {
      expect(await tryOpen(new SystemAreaDevice(bytes), secret)).toBe("NOT_A_BLOB");
    }
    expect(
      await tryOpen(
        withHeaders((sector) => sector.fill(1, 200, 208)),
        secret,
      ),
    ).toBe("DAMAGED");
    expect(
      await tryOpen(
        withHeaders((sector) => sector.fill(0)),
        secret,
      ),
    ).toBe("DAMAGED");
    for (const length of [100, 4096, 40_000]) {
      expect(() => readHeader(new SystemAreaDevice(sound.bytes.subarray(0, length)))).toThrow("truncated");
    }
  });

  it("that is damaged in both copies can still be wiped", async () => {
    const device = withHeaders((sector) => storedChecksum(sector).fill(0));
    await wipeSlots(device);
    expect(readHeader(sound).slots.some(({ wrappedKey }) => device.bytes.includes(wrappedKey))).toBe(false);
    expect(await tryOpen(device, secret)).toBe("WRONG_KEY");
  });

  it("of a newer format or with an unknown feature is refused by name", async () => {
    const newer = (sector: Buffer): number => sector.writeUInt32BE(2, offsets.version);
    const halfUpgraded = sound.copy();
    halfUpgraded.sector(0).set(forged(newer).sector(0));
    for (const [device, name] of [
      [withHeaders(newer), "format version 2"],
      [halfUpgraded, "format version 2"],
      [forged((sector) => sector.write("zstd\x1b", offsets.features)), 'feature "zstd?"'],
    ] as const) {
      const refusal = { code: "UNSUPPORTED_FORMAT", message: expect.stringContaining(name) };
      await expect(Anchor.open(device, secret)).rejects.toMatchObject(refusal);
      expect(device.writes).toBe(0);
    }
  });

  it.each<[Partial<Cost>, number]>([
    [{ memoryKiB: 2 ** 32 - 1 }, 1],
    [{ memoryKiB: 2 ** 20 + 1 }, 1],
    [{ memoryKiB: 7 }, 1],
    [{ passes: 17 }, 1],
    [{ passes: 0 }, 1],
    [{ lanes: 0 }, 1],
    [{ memoryKiB: 2 ** 20 }, 9],
  ])("with the cost %j in %i slots is refused before any secret is tried", (cost, count) => {
    const header = readHeader(sound);
    const slots = header.slots
      .filter(({ kind }) => kind === "passphrase")
      .flatMap((slot) =>
        Array.from({ length: count }, (_, index) => ({ ...slot, index, cost: { ...CHEAP_COST, ...cost } })),
      );
    const costly = encodeHeader({ ...header, slots });
    expect(() => readHeader(forged((sector) => costly.copy(sector)))).toThrow("costs outside the limits");
  });
});

describe("fuzzing", () => {
  const flips = (length: number) =>
    fc.uniqueArray(fc.tuple(fc.nat(length - 1), fc.integer({ min: 1, max: 255 })), {
      minLength: 1,
      maxLength: 4,
      selector: ([at]) => at,
    });
  const flipper = (changes: [number, number][]) => (bytes: Buffer) =>
    changes.forEach(([at, mask]) => bytes.writeUInt8(bytes.readUInt8(at) ^ mask, at));
  const REFUSALS = ["DAMAGED", "WRONG_KEY", "UNSUPPORTED_FORMAT"];

  it("never opens a header that was changed at any one byte, or at several", async () => {
    const expectRefusal = async (changes: [number, number][]): Promise<void> => {
      expect(REFUSALS).toContain(await tryOpen(forged(flipper(changes)), secret));
    };
    for (let at = 0; at < offsets.slots + 400; at++) await expectRefusal([[at, 1 << (at % 8)]]);
    await fc.assert(fc.asyncProperty(flips(4064), expectRefusal), { seed: 6, numRuns: 300 });
  });

  it("never opens a record that was changed behind its checksum", async () => {
    const property = fc.asyncProperty(flips(recordLayout.offsets.checksum), async (changes) => {
      expect(await tryOpen(withRecords(sound.copy(), flipper(changes)), secret)).toBe("DAMAGED");
    });
    await fc.assert(property, { seed: 6, numRuns: 300 });
  });

  it("opens or refuses whatever lies behind a record's valid MAC", () =>
    withAnchor(sound.copy(), secret, async ({ keyring, header }) => {
      const stored = recordLayout.read(sound.sector(recordOffset(1, 0)), 0);
      const context = Buffer.concat([header.blobId, stored.headerHash]);
      const outcomes = new Set<string>();
      const property = fc.asyncProperty(flips(commitLayout.offsets.payload), async (changes) => {
        const [plain, sealed, mac] = [
          Buffer.alloc(commitLayout.size),
          Buffer.from(stored.sealed),
          Buffer.from(stored.mac),
        ];
        expect(keyring.openPage(Purpose.commit, 1, 0, context, plain, sealed, mac)).toBe(true);
        flipper(changes)(plain);
        keyring.sealPage(Purpose.commit, 1, 0, context, plain, sealed, mac);
        const device = withRecords(sound.copy(), (record) =>
          recordLayout.write(record, 0, { ...stored, sealed, mac }),
        );
        const outcome = await tryOpen(device, secret);
        outcomes.add(outcome.startsWith("first") || "first".startsWith(outcome) ? "opened" : outcome);
      });
      await fc.assert(property, { seed: 6, numRuns: 400 });
      expect([...outcomes].sort()).toEqual(["DAMAGED", "opened"]);
    }));
});
