import { Fields, join, uint } from "./bytes.js";
import { damage } from "./failure.js";
import { derive, TAG, unseal } from "./primitives.js";

/** @import { BlobFile } from "./blob.js" */
/** @import { Tree } from "./tree.js" */

const EXTENT_KEY = uint(3, 1);
const UNIT_PLAIN = 4096;
const UNIT_SEALED = UNIT_PLAIN + TAG;
const UNITS_PER_READ = 64;
const ZEROS = Buffer.alloc(256 * 1024);

/** @param {number} length */
function* hole(length) {
  for (let left = length; left > 0; left -= ZEROS.length) yield ZEROS.subarray(0, left);
}

/**
 * @param {BlobFile} blob
 * @param {Buffer} value
 * @returns {{ length: number, pieces: Iterable<Buffer> }}
 */
function openExtent(blob, value) {
  const fields = new Fields(value);
  const cipher = fields.uint(1);
  if (cipher === 0) return { length: fields.rest.length, pieces: [fields.rest] };
  const [epoch, block, offset] = [fields.uint(4), fields.uint(4), fields.uint(4)];
  const [sealedLength, skip, length, salt] = [
    fields.uint(4),
    fields.uint(2),
    fields.uint(4),
    fields.bytes(16),
  ];
  const dataKey = blob.partitionKey("data-key", epoch, block);
  const key = derive(dataKey, salt, "run-key", uint(block, 4), uint(cipher, 1));

  function* pieces() {
    let left = length;
    for (let at = 0; at < sealedLength && left > 0; at += UNITS_PER_READ * UNIT_SEALED) {
      const sealed = blob.read(block, offset + at, Math.min(UNITS_PER_READ * UNIT_SEALED, sealedLength - at));
      for (let unit = 0; unit < sealed.length && left > 0; unit += UNIT_SEALED) {
        const nonce = uint(offset + at + unit, 12);
        const plain = unseal(cipher, key, nonce, sealed.subarray(unit, unit + UNIT_SEALED));
        if (!plain) throw damage("the file's data is not authentic from here on");
        const piece = plain.subarray(at + unit === 0 ? skip : 0).subarray(0, left);
        left -= piece.length;
        yield piece;
      }
    }
    if (left > 0) throw damage("an extent is longer than its units");
  }
  return { length, pieces: pieces() };
}

/**
 * A file's bytes in small pieces, each authenticated before it is given.
 * @param {Tree} bat
 * @param {{ content: number, size: number, isIncomplete: boolean }} file
 * @returns {Generator<Buffer>}
 */
export function* readContent(bat, { content, size, isIncomplete }) {
  if (isIncomplete) throw damage("parts of the file are lost");
  if (size === 0) return;
  let position = 0;
  const extents = bat.range(join(EXTENT_KEY, uint(content, 6)), join(EXTENT_KEY, uint(content + 1, 6)));
  for (const { key, value } of extents) {
    const { length, pieces } = openExtent(bat.blob, value);
    const start = new Fields(key).skip(7).uint(8) - length;
    if (start >= size) break;
    if (start < position) throw damage("two extents of the file overlap");
    yield* hole(start - position);
    position = start;
    for (const piece of pieces) {
      yield piece.subarray(0, size - position);
      position += piece.length;
      if (position >= size) return;
    }
  }
  yield* hole(size - position);
}
