/** From the bytes that people really save to a key or a passphrase. No message quotes any of them. */

import { KEY_SIZE, keyFromHex } from "../../blob/secret.js";
import { usageError } from "../exit.js";

type Encoding = "utf-8" | "utf-16le" | "utf-16be";

function encodingOf(data: Buffer): Encoding {
  if (data[0] === 0xff && data[1] === 0xfe) return "utf-16le";
  if (data[0] === 0xfe && data[1] === 0xff) return "utf-16be";
  // Without a mark, UTF-16 is taken only where it is plain to see: mostly ASCII, with all zeros on one side.
  const zerosAt = (parity: number): number => data.filter((byte, i) => byte === 0 && i % 2 === parity).length;
  const [even, odd] = [zerosAt(0), zerosAt(1)];
  if (even === 0 && odd * 4 > data.length) return "utf-16le";
  if (odd === 0 && even * 4 > data.length) return "utf-16be";
  return "utf-8";
}

/** Drops a byte-order mark. */
function decodeText(data: Buffer): string | undefined {
  try {
    const text = new TextDecoder(encodingOf(data), { fatal: true }).decode(data);
    return text.includes("\0") ? undefined : text;
  } catch {
    return undefined;
  }
}

function keyFromBase64(text: string): Buffer | undefined {
  // The last digit has two spare bits, which an encoder leaves zero.
  return /^[\w+/-]{42}[AEIMQUYcgkosw048]=?$/.test(text) ? Buffer.from(text, "base64") : undefined;
}

function describeNonKey(data: Buffer, text: string | undefined): string {
  if (text === "") return "is empty";
  if (text === undefined) return `holds ${data.length} bytes that are not UTF-8 or UTF-16 text`;
  if (/[\r\n]/.test(text)) return "has a second line";
  return /^[0-9a-f]+$/i.test(text) ? `holds ${text.length} hex digits` : "holds no key";
}

/** `source` names where the bytes came from, as the subject of a sentence. */
export function decodeKey(data: Buffer, source: string): Buffer {
  if (data.length === KEY_SIZE) return Buffer.from(data);
  const text = decodeText(data)?.trim();
  const key = text === undefined ? undefined : (keyFromHex(text) ?? keyFromBase64(text));
  if (key) return key;
  throw usageError(
    `${source} ${describeNonKey(data, text)}; a key is 32 bytes, raw or as 64 hex digits or base64, such as "bsfs keygen" makes`,
  );
}

export function decodePassphrase(data: Buffer, source: string): string {
  const line = decodeText(data)?.replace(/\r?\n$/, "");
  if (line === undefined) throw usageError(`${source} is not Unicode text; give it as UTF-8 or UTF-16`);
  if (line === "") throw usageError(`${source} is empty; a passphrase needs at least one character`);
  if (/^[^\n]*\n\s*$/.test(line)) throw usageError(`${source} has a second line, which is blank; remove it`);
  if (line.includes("\n")) throw usageError(`${source} has a second line; a passphrase is a single line`);
  if (line.includes("\r")) {
    throw usageError(`${source} has a carriage return without a line feed; end the line with LF or CRLF`);
  }
  // These cannot be typed at a prompt, and mostly mean text in another encoding.
  if (/[^\P{Control}\t]/u.test(line)) {
    throw usageError(`${source} has a control character; remove it, or give the text as UTF-8`);
  }
  return line.normalize("NFC");
}
