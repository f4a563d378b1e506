import { randomBytes } from "node:crypto";
import { describe, expect, it } from "vitest";
import { type Keyring, Purpose } from "../../src/native/keyring-types.js";
import { unlockKeyring } from "../../src/native/keyring.js";
import { failure } from "../support/device-contract.js";
import { flipped, newKeyring, sealRun } from "./support.js";

type PageArguments = Parameters<Keyring["sealPage"]>;
const [PLAIN, SEALED] = [4, 5] as const;

function sealedPage(keyring: Keyring, partition = 3): PageArguments {
  const buffers = [randomBytes(8), randomBytes(64), Buffer.alloc(80), Buffer.alloc(32)] as const;
  const page: PageArguments = [Purpose.bat, keyring.epoch, partition, ...buffers];
  keyring.sealPage(...page);
  return page;
}

/** The plain bytes, or undefined, in which case nothing may have been decrypted. */
function opened(keyring: Keyring, page: unknown[]): Buffer | undefined {
  const plain = Buffer.alloc(64, 0xee);
  if (keyring.openPage(...(page.with(PLAIN, plain) as PageArguments))) return plain;
  expect(plain).toEqual(Buffer.alloc(64, 0xee));
  return undefined;
}

describe("a page", () => {
  it("opens to what was sealed, and is sealed differently each time", () => {
    const keyring = newKeyring();
    const page = sealedPage(keyring);
    const first = Buffer.from(page[SEALED]);
    keyring.sealPage(...page);
    expect(page[SEALED].subarray(16)).not.toEqual(first.subarray(16));
    expect(opened(keyring, page)).toEqual(page[PLAIN]);
  });

  it("does not open with any byte of its context, ciphertext or MAC altered", () => {
    const keyring = newKeyring();
    const page = sealedPage(keyring);
    for (const index of [3, 5, 6] as const) {
      for (const at of page[index].keys()) {
        expect(opened(keyring, page.with(index, flipped(page[index], at)))).toBeUndefined();
      }
    }
  });

  it("does not open for another purpose, epoch, partition or blob", () => {
    const keyring = newKeyring();
    const page = sealedPage(keyring);
    keyring.rotate();
    for (const other of [page.with(0, Purpose.log), page.with(1, 2), page.with(1, 9), page.with(2, 4)]) {
      expect(opened(keyring, other)).toBeUndefined();
    }
    expect(opened(newKeyring(), page)).toBeUndefined();
  });

  it("still opens after its keys have left the cache", () => {
    const keyring = newKeyring();
    const pages = Array.from({ length: 400 }, (_, partition) => sealedPage(keyring, partition));
    for (const page of pages) expect(opened(keyring, page)).toEqual(page[PLAIN]);
  });

  it("is restored from its IV to the very same bytes, and nothing else is", () => {
    const keyring = newKeyring();
    const page = sealedPage(keyring);
    const restore = (plain: Buffer): [boolean, Buffer] => {
      const sealed = Buffer.from(page[SEALED]).fill(0, 16);
      return [
        keyring.restorePage(...(page.with(PLAIN, plain).with(SEALED, sealed) as PageArguments)),
        sealed,
      ];
    };
    expect(restore(page[PLAIN])).toEqual([true, page[SEALED]]);
    expect(restore(flipped(page[PLAIN], 63))).toEqual([false, Buffer.alloc(80)]);
  });

  it("is refused with buffers that do not fit or that overlap", () => {
    const keyring = newKeyring();
    const page = sealedPage(keyring);
    for (const wrong of [
      page.with(PLAIN, Buffer.alloc(63)).with(SEALED, Buffer.alloc(79)),
      page.with(SEALED, Buffer.alloc(64)),
      page.with(PLAIN, page[SEALED].subarray(16)),
      page.with(6, Buffer.alloc(31)),
    ] as PageArguments[]) {
      expect(() => keyring.sealPage(...wrong)).toThrow(failure("INVALID_ARGUMENT"));
      expect(() => keyring.openPage(...wrong)).toThrow(failure("INVALID_ARGUMENT"));
    }
  });
});

describe("a keyring", () => {
  type UnlockArguments = Parameters<typeof unlockKeyring>;
  const [blobId, slotKey, context] = [randomBytes(16), randomBytes(32), randomBytes(20)];
  const stored = (keyring: Keyring): UnlockArguments => {
    return [blobId, keyring.epoch, slotKey, context, keyring.wrap(slotKey, context), keyring.bundle()];
  };

  it("comes back with every epoch and the same fingerprints", () => {
    const keyring = newKeyring(blobId);
    const fingerprint = keyring.fingerprint(context);
    const pages = [1, 2, 3].map(() => {
      const page = sealedPage(keyring);
      keyring.rotate();
      return page;
    });
    const again = unlockKeyring(...stored(keyring))!;
    expect([again.epoch, again.epochs()]).toEqual([4, [1, 2, 3, 4]]);
    for (const page of pages) expect(opened(again, page)).toEqual(page[PLAIN]);
    expect(again.fingerprint(context)).toEqual(fingerprint);
    expect(newKeyring(blobId).fingerprint(context)).not.toEqual(fingerprint);
  });

  it("stays locked with any byte of any input altered, or under another epoch", () => {
    const inputs = stored(newKeyring(blobId));
    for (const index of [0, 2, 3, 4, 5] as const) {
      for (const at of inputs[index].keys()) {
        expect(
          unlockKeyring(...(inputs.with(index, flipped(inputs[index], at)) as UnlockArguments)),
        ).toBeUndefined();
      }
    }
    for (const epoch of [0, 2])
      expect(unlockKeyring(...(inputs.with(1, epoch) as UnlockArguments))).toBeUndefined();
  });

  it("refuses a rotation that its bundle has no place for, until older epochs are dropped", () => {
    const keyring = newKeyring();
    for (let round = 0; round < 3; round++) keyring.rotate();
    expect(() => keyring.rotate()).toThrow(failure("EOVERFLOW"));
    keyring.dropOlderEpochs();
    keyring.rotate();
    expect([keyring.epoch, keyring.epochs()]).toEqual([5, [4, 5]]);
  });

  it("neither opens nor seals anything of a dropped epoch", () => {
    const keyring = newKeyring();
    const [page, { id, sealed }] = [sealedPage(keyring), sealRun(keyring, 1, randomBytes(10))];
    const oldRun = keyring.startRun(1, 0, 1, 1);
    keyring.rotate();
    const newRun = keyring.startRun(2, 0, 2, 1);
    keyring.dropOlderEpochs();
    expect(opened(keyring, page)).toBeUndefined();
    expect(keyring.openUnitsNow(id, 0, sealed, 0, Buffer.alloc(10))).toBe(false);
    expect(() => keyring.sealPage(...page)).toThrow(failure("INVALID_ARGUMENT"));
    expect(() => oldRun.seal(Buffer.alloc(1), Buffer.alloc(17), 0)).toThrow(failure("CLOSED"));
    expect(newRun.seal(Buffer.alloc(1), Buffer.alloc(17), 0)).toBe(17);
  });

  it("finishes a job that began before it closed, and does nothing after", async () => {
    const keyring = newKeyring();
    const plain = randomBytes(2 ** 20);
    const [{ id, sealed }, back] = [sealRun(keyring, 1, plain), Buffer.alloc(plain.length)];
    const run = keyring.startRun(1, 0, 1, 1);
    const job = keyring.openUnits(id, 0, sealed, 0, back);
    keyring.close();
    expect([await job, back.equals(plain)]).toEqual([true, true]);
    expect(() => keyring.bundle()).toThrow(failure("CLOSED"));
    expect(() => run.seal(plain, sealed, 0)).toThrow(failure("CLOSED"));
    await expect(keyring.openUnits(id, 0, sealed, 0, back)).rejects.toEqual(failure("CLOSED"));
    run.close();
  });
});
