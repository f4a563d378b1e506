/** The stored format, worked out a second time with node:crypto from nothing but the slot key. */

import { createDecipheriv, createHmac, hkdfSync, randomBytes } from "node:crypto";
import { describe, expect, it } from "vitest";
import { CIPHERS, type CipherName, type Keyring, Purpose } from "../../src/native/keyring-types.js";
import { newKeyring, sealRun } from "./support.js";

const BLOB_ID = randomBytes(16);
const NONE = Buffer.alloc(0);

function u32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

function derive(key: Buffer, salt: Buffer, label: string, ...rest: Buffer[]): Buffer {
  return Buffer.from(
    hkdfSync("sha256", key, salt, Buffer.concat([Buffer.from(`bsfs/1/${label}\0`), ...rest]), 32),
  );
}

function open(cipher: CipherName, key: Buffer, nonce: Buffer, associated: Buffer, sealed: Buffer): Buffer {
  const decipher = createDecipheriv(cipher as "aes-256-gcm", key, nonce, { authTagLength: 16 });
  decipher.setAAD(associated).setAuthTag(sealed.subarray(-16));
  return Buffer.concat([decipher.update(sealed.subarray(0, -16)), decipher.final()]);
}

function openBox(key: Buffer, associated: Buffer, box: Buffer): Buffer {
  return open("aes-256-gcm", key, box.subarray(0, 12), associated, box.subarray(12));
}

function volumeKeyOf(keyring: Keyring): Buffer {
  const [slotKey, context] = [randomBytes(32), randomBytes(40)];
  return openBox(slotKey, context, keyring.wrap(slotKey, context));
}

describe("node:crypto", () => {
  it.each(Object.entries(Purpose))("opens a %s page with the keys of its partition", (name, purpose) => {
    const keyring = newKeyring(BLOB_ID);
    const [context, plain, sealed, mac] = [
      randomBytes(9),
      randomBytes(4064),
      Buffer.alloc(4080),
      Buffer.alloc(32),
    ];
    keyring.sealPage(purpose, 1, 70_000, context, plain, sealed, mac);

    const key = (use: string): Buffer => derive(volumeKeyOf(keyring), BLOB_ID, `${name}-${use}`, u32(70_000));
    expect(createHmac("sha256", key("mac")).update(u32(9)).update(context).update(sealed).digest()).toEqual(
      mac,
    );
    const decipher = createDecipheriv("aes-256-cbc", key("key"), sealed.subarray(0, 16)).setAutoPadding(
      false,
    );
    expect(decipher.update(sealed.subarray(16))).toEqual(plain);
  });

  it.each(Object.entries(CIPHERS))("opens %s units with the run's key and their offsets", (name, cipher) => {
    const keyring = newKeyring(BLOB_ID);
    const plain = randomBytes(2 * 4096 + 5);
    const { id, sealed } = sealRun(keyring, cipher, plain, 777);

    const dataKey = derive(volumeKeyOf(keyring), BLOB_ID, "data-key", u32(id.partition));
    const runKey = derive(dataKey, id.salt, "run-key", u32(id.block), Buffer.of(cipher));
    const units = [0, 4112, 8224].map((at) => {
      const nonce = Buffer.concat([Buffer.alloc(8), u32(777 + at)]);
      return open(name as CipherName, runKey, nonce, NONE, sealed.subarray(at, at + 4112));
    });
    expect(Buffer.concat(units)).toEqual(plain);
  });

  it("finds the fingerprint key and the older volume keys in the bundle", () => {
    const keyring = newKeyring(BLOB_ID);
    const older = volumeKeyOf(keyring);
    keyring.rotate();
    expect(volumeKeyOf(keyring)).not.toEqual(older);

    const bundle = openBox(
      derive(volumeKeyOf(keyring), BLOB_ID, "bundle-key", u32(0)),
      u32(2),
      keyring.bundle(),
    );
    expect(bundle.subarray(32)).toEqual(Buffer.concat([u32(1), older, Buffer.alloc(2 * 36)]));
    const digest = createHmac("sha256", bundle.subarray(0, 32)).update("some data").digest();
    expect(keyring.fingerprint(Buffer.from("some data"))).toEqual(digest.subarray(0, 16));
  });
});
