/** A stretch of a file's bytes, and where they are kept. Cutting and joining extents costs no I/O. */

import { damaged } from "../../common/errors.js";
import { bytes, layout, u16, u32, u8 } from "../../common/layout.js";
import { RUN_SALT_SIZE, TAG_SIZE, UNIT_SIZE } from "../../native/keyring-types.js";
import type { Entry } from "../../tree/tree.js";
import { EXTENT_KEY, readKey, readValue } from "../keys.js";

export const SEALED_UNIT_SIZE = UNIT_SIZE + TAG_SIZE;
/** Up to here, bytes take about as little room in the BAT as an extent and its back-reference would. */
export const INLINE_LIMIT = 256;

/** In place of a cipher: the rest of the value is the file's bytes. */
const INLINE = 0;

const SEALED_VALUE = layout({
  cipher: u8,
  epoch: u32,
  block: u32,
  offset: u32,
  sealedLength: u32,
  skip: u16,
  length: u32,
  salt: bytes(RUN_SALT_SIZE),
});

/** `length` bytes from `skip` on, of the units that lie at `offset` in `block`. Only the last may be short. */
export interface Units {
  readonly cipher: number;
  readonly epoch: number;
  readonly block: number;
  readonly offset: number;
  readonly sealedLength: number;
  readonly skip: number;
  readonly length: number;
  readonly salt: Buffer;
}

export interface Extent {
  readonly start: number;
  readonly end: number;
  readonly data: Units | Buffer;
}

export function isInline(data: Units | Buffer): data is Buffer {
  return data instanceof Uint8Array;
}

export function extentAt(start: number, data: Units | Buffer): Extent {
  return { start, end: start + data.length, data };
}

/** Good until the next call. */
export function encodeExtent({ data }: Extent): Buffer {
  return isInline(data) ? Buffer.concat([Buffer.of(INLINE), data]) : SEALED_VALUE.borrow(data);
}

export function decodeExtent(entry: Entry): Extent {
  const { end } = readKey(EXTENT_KEY, entry);
  const { bytes: page, valueAt, valueLength } = entry;
  const data =
    page[valueAt] === INLINE
      ? Buffer.from(page.subarray(valueAt + 1, valueAt + valueLength))
      : readValue(SEALED_VALUE, entry);
  if (data.length === 0 || data.length > end || !(isInline(data) || isWellFormed(data))) {
    throw damaged("an extent is malformed");
  }
  return extentAt(end - data.length, data);
}

function isWellFormed({ skip, length, sealedLength }: Units): boolean {
  return (
    skip < UNIT_SIZE &&
    sealedLength >= sealedSize(skip + length) &&
    sealedLength <= Math.ceil((skip + length) / UNIT_SIZE) * SEALED_UNIT_SIZE
  );
}

export function sealedSize(plainLength: number): number {
  return plainLength + Math.ceil(plainLength / UNIT_SIZE) * TAG_SIZE;
}

/**
 * A span is the part of a block from an extent's first visible byte up to where its next byte would be. The
 * spans of an extent's pieces add up to its own, and two spans overlap only where their bytes are shared.
 */
export function spanStart(units: Units): number {
  return units.offset + units.skip;
}

export function spanEnd({ offset, skip, length }: Units): number {
  return offset + skip + length + Math.floor((skip + length) / UNIT_SIZE) * TAG_SIZE;
}

export function spanLength(units: Units): number {
  return spanEnd(units) - spanStart(units);
}

/** `from` and `to` count from the first visible byte. */
export function sliceUnits(units: Units, from: number, to: number): Units {
  const dropped = Math.floor((units.skip + from) / UNIT_SIZE) * SEALED_UNIT_SIZE;
  const skip = (units.skip + from) % UNIT_SIZE;
  const needed = Math.ceil((skip + to - from) / UNIT_SIZE) * SEALED_UNIT_SIZE;
  const sealedLength = Math.min(units.sealedLength - dropped, needed);
  return { ...units, offset: units.offset + dropped, sealedLength, skip, length: to - from };
}

/** The part that lies between two offsets of the file. It must not be empty. */
export function clipExtent(extent: Extent, from: number, to: number): Extent {
  const { start, end, data } = extent;
  if (from <= start && to >= end) return extent;
  const low = Math.max(from, start) - start;
  const high = Math.min(to, end) - start;
  return extentAt(start + low, isInline(data) ? data.subarray(low, high) : sliceUnits(data, low, high));
}

/** How many bytes after `first` begins `later` does, given that both are part of one row of units. */
export function distance(first: Units, later: Units): number {
  return ((later.offset - first.offset) / SEALED_UNIT_SIZE) * UNIT_SIZE + later.skip - first.skip;
}

/** Covers both, given that `later` begins within `first` or right after it. */
export function uniteUnits(first: Units, later: Units): Units {
  return {
    ...first,
    sealedLength: Math.max(first.sealedLength, later.offset + later.sealedLength - first.offset),
    length: Math.max(first.length, distance(first, later) + later.length),
  };
}

export function adjoin(first: Units, later: Units): boolean {
  return first.block === later.block && spanEnd(first) === spanStart(later) && first.salt.equals(later.salt);
}
