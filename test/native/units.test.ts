import { randomBytes } from "node:crypto";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { CIPHERS, type RunId, TAG_SIZE, UNIT_SIZE } from "../../src/native/keyring-types.js";
import { failure } from "../support/device-contract.js";
import { flipped, newKeyring, sealRun } from "./support.js";

const SEALED_UNIT = UNIT_SIZE + TAG_SIZE;

describe.each(Object.entries(CIPHERS))("units under %s", (_, cipher) => {
  it("give back any range of what was sealed, on either thread", async () => {
    const keyring = newKeyring();
    const edge = fc.tuple(fc.nat(4), fc.integer({ min: -1, max: 1 })).map(([n, off]) => n * UNIT_SIZE + off);
    const place = fc.oneof(fc.nat(4 * UNIT_SIZE), edge.map(Math.abs));
    const property = fc.asyncProperty(
      fc.tuple(place, place, place),
      fc.nat(2 ** 26),
      async (places, offset) => {
        const [from, to, length] = places.toSorted((a, b) => a - b);
        const plain = randomBytes(length);
        const { id, sealed } = sealRun(keyring, cipher, plain, offset);
        expect(sealed.length).toBe(length + Math.ceil(length / UNIT_SIZE) * TAG_SIZE);
        for (const open of ["openUnitsNow", "openUnits"] as const) {
          const guarded = Buffer.alloc(to - from + 2, 0xee);
          expect(await keyring[open](id, offset, sealed, from, guarded.subarray(1, -1))).toBe(true);
          expect(
            guarded.equals(Buffer.concat([Buffer.of(0xee), plain.subarray(from, to), Buffer.of(0xee)])),
          ).toBe(true);
        }
      },
    );
    await fc.assert(property, { seed: 2, numRuns: 200 });
  });

  it("give only zeros when altered, moved, cut or opened as another run", async () => {
    const keyring = newKeyring();
    const { id, sealed } = sealRun(keyring, cipher, randomBytes(3 * UNIT_SIZE), 64);
    keyring.rotate();
    const unit = (index: number): Buffer => sealed.subarray(index * SEALED_UNIT, (index + 1) * SEALED_UNIT);
    const otherRuns: Partial<RunId>[] = [
      ...[2, 3].map((epoch) => ({ epoch })),
      ...[3 - cipher, 0, 256 + cipher].map((other) => ({ cipher: other })),
      { partition: id.partition + 1 },
      { block: id.block + 1 },
      { salt: flipped(id.salt, 15) },
    ];
    const otherBytes = [
      // The last unit holds none of the wanted bytes.
      ...[0, UNIT_SIZE, SEALED_UNIT + 9, sealed.length - 1].map((at) => flipped(sealed, at)),
      ...[0, SEALED_UNIT, 2 * SEALED_UNIT + TAG_SIZE, sealed.length - 1].map((end) =>
        sealed.subarray(0, end),
      ),
      Buffer.concat([unit(1), unit(0), unit(2)]),
    ];
    const cases: [RunId, number, Buffer][] = [
      ...otherRuns.map((other): [RunId, number, Buffer] => [{ ...id, ...other }, 64, sealed]),
      ...otherBytes.map((bytes): [RunId, number, Buffer] => [id, 64, bytes]),
      [id, 65, sealed],
      [id, 2 ** 32 - 1, sealed],
    ];
    for (const open of ["openUnitsNow", "openUnits"] as const) {
      expect(await keyring[open](id, 64, sealed, 5, Buffer.alloc(8000))).toBe(true);
      for (const wrong of cases) {
        const plain = Buffer.alloc(8000, 0xee);
        expect([await keyring[open](...wrong, 5, plain), plain.equals(Buffer.alloc(8000))]).toEqual([
          false,
          true,
        ]);
      }
    }
  });

  it("never share a key between runs, even of one block", () => {
    const keyring = newKeyring();
    const runs = Array.from({ length: 50 }, () => sealRun(keyring, cipher, Buffer.alloc(16)));
    expect(new Set(runs.map(({ sealed }) => sealed.toString("hex", 0, 16))).size).toBe(runs.length);
  });

  it("are never sealed twice at one offset of a run", () => {
    const run = newKeyring().startRun(1, 0, 1, cipher);
    const seal = (offset: number): number => run.seal(Buffer.alloc(10), Buffer.alloc(26), offset);
    expect(seal(100)).toBe(26);
    for (const offset of [0, 100, 125, 2 ** 32 - 1, 2 ** 32 + 200]) {
      expect(() => seal(offset)).toThrow(failure("INVALID_ARGUMENT"));
    }
    expect(seal(126)).toBe(26);
  });
});

describe("runs", () => {
  it("refuse a buffer that is too short or overlaps the input", () => {
    const run = newKeyring().startRun(1, 0, 1, 1);
    const buffer = Buffer.alloc(100);
    expect(() => run.seal(Buffer.alloc(85), buffer, 0)).toThrow(failure("INVALID_ARGUMENT"));
    expect(() => run.seal(buffer.subarray(20, 30), buffer, 0)).toThrow(failure("INVALID_ARGUMENT"));
  });

  it("open in any order and mix of ciphers, after their keys have left the cache", () => {
    const keyring = newKeyring();
    const runs = Array.from({ length: 2500 }, (_, n) =>
      sealRun(keyring, 1 + (n % 3 ? 0 : 1), Buffer.of(n), 0, n),
    );
    const plain = Buffer.alloc(1);
    const wrong = runs.filter(
      ({ id, sealed }) => !keyring.openUnitsNow(id, 0, sealed, 0, plain) || plain[0] !== id.block % 256,
    );
    expect(wrong).toEqual([]);
  });
});
