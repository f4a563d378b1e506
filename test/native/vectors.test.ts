import { describe, expect, it } from "vitest";
import { loadAddon } from "../../src/native/addon.js";
import { CIPHERS } from "../../src/native/keyring-types.js";
import { hkdf } from "../../src/native/keyring.js";
import { failure } from "../support/device-contract.js";
import { flipped, hex } from "./support.js";

type AeadInputs = [key: Buffer, nonce: Buffer, associated: Buffer];

/** The classes that the keyring uses, with the caller's key and nonce. */
const addon = loadAddon() as {
  applyAead(
    seal: boolean,
    cipher: number,
    ...buffers: [...AeadInputs, plain: Buffer, sealed: Buffer]
  ): boolean;
  applyCbc(encrypt: boolean, key: Buffer, iv: Buffer, input: Buffer, output: Buffer): void;
  applyHmac(key: Buffer, message: Buffer, mac: Buffer): void;
};

const NONE = Buffer.alloc(0);
const counting = (from: number, length: number): Buffer =>
  Buffer.from(Array.from({ length }, (_, i) => from + i));

describe("HKDF-SHA-256", () => {
  it.each([
    {
      name: "A.1",
      inputs: [Buffer.alloc(22, 0x0b), counting(0, 13), counting(0xf0, 10)],
      output: "3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf34007208d5b887185865",
    },
    {
      name: "A.2",
      inputs: [counting(0, 80), counting(0x60, 80), counting(0xb0, 80)],
      output: `b11e398dc80327a1c8e7f78c596a49344f012eda2d4efad8a050cc4c19afa97c59045a99cac7827271
               cb41c65e590e09da3275600c2f09b8367793a9aca3db71cc30c58179ec3e87c14c01d5c1f3434f1d87`,
    },
    {
      name: "A.3",
      inputs: [Buffer.alloc(22, 0x0b), NONE, NONE],
      output: "8da4e775a563c18f715f802a063c5a31b8a11f5c5ee1879ec3454e5f3c738d2d9d201395faa4b61a96c8",
    },
  ])("gives case $name of RFC 5869", ({ inputs: [key, salt, info], output }) => {
    expect(hkdf(key, salt, info, hex(output).length)).toEqual(hex(output));
  });

  it("refuses an empty key and a length that it cannot give", () => {
    expect(() => hkdf(NONE, NONE, NONE, 32)).toThrow(failure("INVALID_ARGUMENT"));
    for (const length of [0, -1, 1.5, 8161, NaN]) {
      expect(() => hkdf(Buffer.alloc(32), NONE, NONE, length)).toThrow(failure("INVALID_ARGUMENT"));
    }
  });
});

describe("HMAC-SHA-256", () => {
  it("gives case 2 of RFC 4231", () => {
    const mac = Buffer.alloc(32);
    addon.applyHmac(Buffer.from("Jefe"), Buffer.from("what do ya want for nothing?"), mac);
    expect(mac).toEqual(hex("5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843"));
  });
});

describe("AES-256-CBC", () => {
  it("gives F.2.5 and F.2.6 of NIST SP 800-38A", () => {
    const key = hex("603deb1015ca71be2b73aef0857d77811f352c073b6108d72d9810a30914dff4");
    const plain = hex(`6bc1bee22e409f96e93d7e117393172a ae2d8a571e03ac9c9eb76fac45af8e51
                       30c81c46a35ce411e5fbc1191a0a52ef f69f2445df4f9b17ad2b417be66c3710`);
    const encrypted = hex(`f58c4c04d6e5f1ba779eabfb5f7bfbd6 9cfc4e967edb808d679f777bc6702c7d
                           39f23369a9d9bacfa530e26304231461 b2eb05e2c39be9fcda6c19078c6a9d1b`);
    const output = Buffer.alloc(plain.length);
    addon.applyCbc(true, key, counting(0, 16), plain, output);
    expect(output).toEqual(encrypted);
    addon.applyCbc(false, key, counting(0, 16), encrypted, output);
    expect(output).toEqual(plain);
  });
});

describe.each([
  {
    name: "case 13 of the GCM specification",
    cipher: CIPHERS["aes-256-gcm"],
    inputs: [Buffer.alloc(32), Buffer.alloc(12), NONE],
    plain: NONE,
    sealed: hex("530f8afbc74536b9a963b4f1c4cb738b"),
  },
  {
    name: "case 14 of the GCM specification",
    cipher: CIPHERS["aes-256-gcm"],
    inputs: [Buffer.alloc(32), Buffer.alloc(12), NONE],
    plain: Buffer.alloc(16),
    sealed: hex("cea7403d4d606b6e074ec5d3baf39d18 d0d1c8a799996bf0265b98b5d48ab919"),
  },
  {
    name: "case 16 of the GCM specification",
    cipher: CIPHERS["aes-256-gcm"],
    inputs: [
      hex("feffe9928665731c6d6a8f9467308308".repeat(2)),
      hex("cafebabefacedbaddecaf888"),
      hex("feedfacedeadbeeffeedfacedeadbeefabaddad2"),
    ],
    plain: hex(`d9313225f88406e5a55909c5aff5269a 86a7a9531534f7da2e4c303d8a318a72
                1c3c0c95956809532fcf0e2449a6b525 b16aedf5aa0de657ba637b39`),
    sealed: hex(`522dc1f099567d07f47f37a32a84427d 643a8cdcbfe5c0c97598a2bd2555d1aa
                 8cb08e48590dbb3da7b08b1056828838 c5f61e6393ba7a0abcc9f662 76fc6ece0f4e1768cddf8853bb2d551b`),
  },
  {
    name: "ChaCha20-Poly1305 in section 2.8.2 of RFC 8439",
    cipher: CIPHERS["chacha20-poly1305"],
    inputs: [counting(0x80, 32), hex("070000004041424344454647"), hex("50515253c0c1c2c3c4c5c6c7")],
    plain: Buffer.from(
      "Ladies and Gentlemen of the class of '99: If I could offer you only one tip for the future, sunscreen would be it.",
    ),
    sealed: hex(`d31a8d34648e60db7b86afbc53ef7ec2 a4aded51296e08fea9e2b5a736ee62d6
                 3dbea45e8ca9671282fafb69da92728b 1a71de0a9e060b2905d6a5b67ecd3b36
                 92ddbd7f2d778b8c9803aee328091b58 fab324e4fad675945585808b4831d7bc
                 3ff4def08e4b7a9de576d26586cec64b 6116 1ae10b594f09e26a7e902ecbd0600691`),
  },
])("$name", ({ cipher, inputs, plain, sealed }) => {
  function open([key, nonce, associated, message]: Buffer[]): Buffer | undefined {
    const output = Buffer.alloc(plain.length);
    return addon.applyAead(false, cipher, key, nonce, associated, output, message) ? output : undefined;
  }

  it("seals and opens as published", () => {
    const output = Buffer.alloc(sealed.length);
    addon.applyAead(true, cipher, ...(inputs as AeadInputs), plain, output);
    expect(output).toEqual(sealed);
    expect(open([...inputs, sealed])).toEqual(plain);
  });

  it("does not open with any byte of any input altered", () => {
    const whole = [...inputs, sealed];
    whole.forEach((input, index) => {
      for (const at of input.keys()) expect(open(whole.with(index, flipped(input, at)))).toBeUndefined();
    });
  });
});
