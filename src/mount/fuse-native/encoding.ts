/** Values as the addon takes and gives them: text as strings, and numbers in 32-bit words. */

import { isUtf8 } from "node:buffer";
import { BsfsError } from "../../common/errors.js";
import { now, type Timestamp } from "../../tenant/file-record.js";
import { fileOf, viewOf } from "../../volume/node-id.js";
import { MAX_NAME_LENGTH, type Stat } from "../../volume/types.js";
import type { Usage } from "../../volume/usage.js";

const WORD = 2 ** 32;
const PREFERRED_IO_SIZE = 128 * 1024;
const MIN_UNIT = 4096;

/** The last second whose milliseconds are all safe integers. */
const MAX_SECONDS = Math.floor(Number.MAX_SAFE_INTEGER / 1000) - 1;

const STAT = { mode: 0, uid: 1, gid: 2, size: 3, links: 6, inode: 7, rdev: 8, ioSize: 9, blocks: 10 };
const STAT_TIMES = { atime: 12, mtime: 14, ctime: 16 };
const STAT_WORDS = 18;

export const NO_STAT = new Uint32Array(STAT_WORDS);
export const NO_USAGE = new Uint32Array(11);

/** The addon has already turned every byte that is not UTF-8 into U+FFFD, so no text with one is trusted. */
export function toBytes(text: string): Buffer {
  if (text.includes("\ufffd")) throw new BsfsError("EILSEQ");
  return Buffer.from(text);
}

export function toText(bytes: Buffer): string {
  if (!isUtf8(bytes)) throw new BsfsError("EILSEQ");
  return bytes.toString();
}

export function joinWords(low: number, high: number): number {
  return low + high * WORD;
}

function putLong(words: Uint32Array, at: number, value: number): void {
  words[at] = value % WORD;
  words[at + 1] = Math.floor(value / WORD);
}

/** Live files keep their numbers. Those of snapshots are spread over the upper half of the range. */
function inodeNumber(node: number): number {
  const view = viewOf(node);
  return view === 0 ? node % WORD : ((fileOf(node) + Math.imul(view, 0x9e3779b1)) | (WORD / 2)) >>> 0;
}

export function encodeEntry(node: number, mode: number): Uint32Array {
  const words = new Uint32Array(STAT_WORDS);
  words[STAT.mode] = mode;
  words[STAT.inode] = inodeNumber(node);
  return words;
}

export function encodeStat(stat: Stat): Uint32Array {
  const words = encodeEntry(stat.number, stat.mode);
  words[STAT.uid] = stat.uid;
  words[STAT.gid] = stat.gid;
  words[STAT.links] = stat.links;
  words[STAT.rdev] = stat.rdev;
  words[STAT.ioSize] = PREFERRED_IO_SIZE;
  putLong(words, STAT.size, stat.size);
  putLong(words, STAT.blocks, Math.ceil(stat.storedBytes / 512));
  putLong(words, STAT_TIMES.atime, toMilliseconds(stat.atime));
  putLong(words, STAT_TIMES.mtime, toMilliseconds(stat.mtime));
  putLong(words, STAT_TIMES.ctime, toMilliseconds(stat.ctime));
  return words;
}

function toMilliseconds({ seconds, nanos }: Timestamp): number {
  return seconds < 0 ? 0 : Math.min(seconds, MAX_SECONDS) * 1000 + Math.floor(nanos / 1e6);
}

/** A time as the shim spells it. One that `stat` could not show again is refused. */
export function parseTime(text: string): Timestamp | undefined {
  if (text === "omit") return undefined;
  if (text === "now") return now();
  const [seconds = NaN, nanos = NaN] = text.split(":").map(Number);
  if (!(seconds >= 0 && seconds <= MAX_SECONDS)) throw new BsfsError("EINVAL");
  return { seconds, nanos };
}

/** In the order of `struct statvfs`, in units large enough for the counts to fit. */
export function encodeUsage({ totalBytes, freeBytes, files, freeFiles }: Usage): Uint32Array {
  let unit = MIN_UNIT;
  while (totalBytes / unit >= WORD) unit *= 2;
  const free = freeBytes / unit;
  const usedFiles = Math.min(files, WORD - 1);
  const spareFiles = Math.min(freeFiles, WORD - 1 - usedFiles);
  const inodes = [usedFiles + spareFiles, spareFiles, spareFiles];
  return Uint32Array.of(unit, unit, totalBytes / unit, free, free, ...inodes, 0, 0, MAX_NAME_LENGTH);
}
