import { Fields, join, uint } from "./bytes.js";
import { damage } from "./failure.js";
import { openBox } from "./primitives.js";

/** @import { BlobFile } from "./blob.js" */
/** @typedef {{ key: Buffer, value: Buffer }} Cell */
/** @typedef {Map<string, Buffer | undefined>} Changes The log's values by key in hex; undefined deletes. */

export const POINTER_BYTES = 116;
export const TREE = { bat: 1, directory: 2, snapshots: 4 };
const PAGE_BYTES = 8192;
const MAX_LEVEL = 16;

/** A tree as committed, with the log's changes laid over it. A walk holds one page for each level. */
export class Tree {
  /**
   * @param {BlobFile} blob
   * @param {number} kind
   * @param {Buffer} root
   * @param {Changes} [changes]
   */
  constructor(blob, kind, root, changes = new Map()) {
    this.blob = blob;
    this.kind = kind;
    this.root = root;
    this.changes = changes;
  }

  /** @param {Buffer} key */
  get(key) {
    for (const { value } of this.range(key, join(key, "\0"))) return value;
    return undefined;
  }

  /**
   * The cells with `from <= key < to`, in order.
   * @param {Buffer} from
   * @param {Buffer} to
   * @returns {Generator<Cell>}
   */
  *range(from, to) {
    const [low, high] = [from.toString("hex"), to.toString("hex")];
    const logged = [...this.changes]
      .flatMap(([hex, value]) =>
        value && hex >= low && hex < high ? { key: Buffer.from(hex, "hex"), value } : [],
      )
      .sort((a, b) => a.key.compare(b.key));
    const isEmpty = this.root.every((byte) => byte === 0);
    for (const cell of isEmpty ? [] : this.#walk(this.root, MAX_LEVEL, from, to)) {
      while (logged[0] && logged[0].key.compare(cell.key) < 0) yield* logged.splice(0, 1);
      if (!this.changes.has(cell.key.toString("hex"))) yield cell;
    }
    yield* logged;
  }

  /**
   * @param {Buffer} pointer
   * @param {number} maxLevel
   * @param {Buffer} from
   * @param {Buffer} to
   * @returns {Generator<Cell>}
   */
  *#walk(pointer, maxLevel, from, to) {
    const page = this.#readPage(pointer);
    const fields = new Fields(page);
    const [kind, level, count] = [fields.uint(1), fields.uint(1), fields.uint(2)];
    if (kind !== this.kind || level > maxLevel) throw damage("a page is in the wrong place of its tree");
    const cells = Array.from({ length: count }, () => {
      const cell = new Fields(page).skip(fields.uint(2));
      const [keyLength, valueLength] = [cell.uint(2), cell.uint(2)];
      return { key: cell.bytes(keyLength), value: cell.bytes(valueLength) };
    });
    for (const [index, cell] of cells.entries()) {
      if (cell.key.compare(to) >= 0) return;
      const next = cells[index + 1];
      if (level === 0) {
        if (cell.key.compare(from) >= 0) yield cell;
      } else if (!next || next.key.compare(from) > 0) {
        yield* this.#walk(cell.value, level - 1, from, to);
      }
    }
  }

  /** @param {Buffer} pointer */
  #readPage(pointer) {
    const fields = new Fields(pointer);
    const epoch = fields.uint(4);
    while (fields.rest.length > 0) {
      const [block, offset, iv, mac] = [fields.uint(4), fields.uint(4), fields.bytes(16), fields.bytes(32)];
      const box = this.blob.read(block, offset, PAGE_BYTES);
      const context = join(uint(block, 4), uint(offset, 4));
      const page = openBox(this.blob.boxKeys("bat", epoch, block), context, box, mac);
      if (page && box.subarray(0, 16).equals(iv)) return page;
    }
    throw damage("neither copy of a page is authentic");
  }
}
