import { hkdfSync, randomBytes } from "node:crypto";
import { hash } from "@node-rs/argon2";
import { describe, expect, it } from "vitest";
import type { Secret } from "../../src/blob/secret.js";
import { prepareSlot, tenantKeyOf } from "../../src/blob/slot-keys.js";
import { readHeader } from "../../src/blob/system-area.js";
import {
  CHEAP_COST,
  newBlob,
  newKey,
  tryOpen,
  useTemporaryStateFolder,
} from "../support/system-area-device.js";

useTemporaryStateFolder();

const passphrase = (text: string): Secret => ({ kind: "passphrase", passphrase: text });

function hkdf(key: Uint8Array, salt: Buffer, info: string): Buffer {
  return Buffer.from(hkdfSync("sha256", key, salt, info, 32));
}

describe("the key of a slot", () => {
  it("is Argon2id, version 19, of the passphrase in NFC at 64 MiB", async () => {
    const { slotKey, salt } = await prepareSlot({ secret: passphrase("cafe\u0301") });
    const encoded = await hash("caf\u00e9", { salt, memoryCost: 65536, timeCost: 3, parallelism: 4 });
    const base64 = (bytes: Buffer): string => bytes.toString("base64").replace(/=+$/, "");
    expect(encoded).toBe(`$argon2id$v=19$m=65536,t=3,p=4$${base64(salt)}$${base64(slotKey)}`);
  });

  it("is HKDF of the key, which for a tenant is HKDF of the master key and the name", async () => {
    const masterKey = randomBytes(32);
    const { slotKey, salt } = await prepareSlot({ secret: { kind: "master", masterKey, tenant: "acme" } });
    expect(slotKey).toEqual(
      hkdf(hkdf(masterKey, salt, "bsfs/1/tenant-key\0acme"), salt, "bsfs/1/slot-key\0"),
    );
  });
});

describe("a master slot", () => {
  it("opens with the master key under its own name, and with its tenant key, only", async () => {
    const master = { kind: "master", masterKey: randomBytes(32), tenant: "acme" } as const;
    const [acme, successor] = [await newBlob({ secret: master }), await newBlob({ secret: master })];
    const tenantKey = await tenantKeyOf(readHeader(acme), master);
    expect(await tryOpen(acme, master)).toBe("first");
    expect(await tryOpen(acme, { kind: "key", key: tenantKey })).toBe("first");
    expect(await tryOpen(successor, { kind: "key", key: tenantKey })).toBe("WRONG_KEY");
    expect(await tryOpen(acme, { ...master, tenant: "acme2" })).toBe("WRONG_KEY");
    expect(await tryOpen(acme, { ...master, masterKey: tenantKey })).toBe("WRONG_KEY");
    expect(await tryOpen(acme, { kind: "key", key: master.masterKey })).toBe("WRONG_KEY");
  });
});

describe("a secret", () => {
  it("opens its slot after crossing a thread, and is left as it was", async () => {
    const secret = newKey();
    const device = await newBlob({ secret: passphrase("a"), cost: CHEAP_COST }, { secret });
    const clone = structuredClone(secret);
    expect([await tryOpen(device, clone), await tryOpen(device, passphrase("a"))]).toEqual([
      "first",
      "first",
    ]);
    expect(Buffer.from(clone.key)).toEqual(secret.key);
  });

  it.each<Secret>([
    { kind: "key", key: Buffer.alloc(31) },
    passphrase(""),
    passphrase("a\ud800"),
    passphrase("a".repeat(65537)),
    { kind: "master", masterKey: Buffer.alloc(32), tenant: "../x" },
  ])("that is malformed neither makes nor opens a slot: case %#", async (secret) => {
    await expect(newBlob({ secret })).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
    expect(await tryOpen(await newBlob({ secret: newKey() }), secret)).toBe("INVALID_ARGUMENT");
  });

  it.each(["é".repeat(33), "two\nlines", "\x1b[2J"])("cannot be labelled %j", async (label) => {
    await expect(prepareSlot({ secret: newKey(), label })).rejects.toMatchObject({
      code: "INVALID_ARGUMENT",
    });
  });
});
