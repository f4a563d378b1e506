import { Fields, join, uint } from "./bytes.js";
import { readContent } from "./content.js";
import { damage } from "./failure.js";
import { POINTER_BYTES, Tree, TREE } from "./tree.js";

/** @import { BlobFile } from "./blob.js" */
/** @import { Changes } from "./tree.js" */

/**
 * A file of any type. Only a folder has children, and only the others have bytes.
 * @typedef {object} Item
 * @property {number} type
 * @property {(name: Buffer) => Item | undefined} child
 * @property {() => Iterable<{ name: Buffer, type: number }>} children
 * @property {() => Iterable<Buffer>} bytes
 * @property {boolean} [isRoot] Whether absolute links below it start here.
 */

export const TYPE = { folder: 4, file: 8, link: 10 };
const ROOT_NUMBER = 1;
const INCOMPLETE = 8;
const ROOTS_OFFSET = 716;
const SNAPSHOTS_OFFSET = 1064;
const [RECORD_KEY, ID_KEY, NAME_KEY] = [uint(1, 1), uint(2, 1), uint(1, 1)];
const UUID = /^([0-9a-f]{8})-([0-9a-f]{4})-([0-9a-f]{4})-([0-9a-f]{4})-([0-9a-f]{12})$/i;

/**
 * @param {Item["child"]} child
 * @param {Item["children"]} children
 * @returns {Item}
 */
function folder(child, children) {
  return { type: TYPE.folder, child, children, bytes: () => [] };
}

/** The files of the present, or of one snapshot. */
class FileSet {
  /**
   * @param {BlobFile} blob
   * @param {Buffer} roots
   * @param {Map<number, Changes>} [changes]
   */
  constructor(blob, roots, changes) {
    const fields = new Fields(roots);
    this.bat = new Tree(blob, TREE.bat, fields.bytes(POINTER_BYTES), changes?.get(TREE.bat));
    this.index = new Tree(blob, TREE.directory, fields.bytes(POINTER_BYTES), changes?.get(TREE.directory));
  }

  /** @returns {Item} */
  root() {
    return { ...this.#folder(ROOT_NUMBER), isRoot: true };
  }

  /** The regular files, named by their UUIDs. */
  byId() {
    return folder(
      (name) => {
        const hex = UUID.exec(name.toString())?.slice(1).join("");
        const value = hex === undefined ? undefined : this.bat.get(join(ID_KEY, Buffer.from(hex, "hex")));
        const item = value && this.#item(value);
        return item?.type === TYPE.file ? item : undefined;
      },
      () => this.#ids(),
    );
  }

  *#ids() {
    for (const { key, value } of this.bat.range(ID_KEY, uint(3, 1))) {
      const id = key.toString("hex", 1).replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
      if (this.#item(value).type === TYPE.file) yield { name: Buffer.from(id), type: TYPE.file };
    }
  }

  /**
   * @param {Buffer} reference A value that starts with a file's number.
   * @returns {Item}
   */
  #item(reference) {
    const number = new Fields(reference).uint(6);
    const record = this.bat.get(join(RECORD_KEY, uint(number, 6)));
    if (!record) throw damage(`file ${number} has no record`);
    const fields = new Fields(record);
    const type = fields.skip(6 + 16).uint(4) >> 12;
    if (type === TYPE.folder) return this.#folder(number);
    const isIncomplete = (fields.skip(4 * 4 + 6).uint(1) & INCOMPLETE) !== 0;
    const file = { isIncomplete, size: fields.uint(8), content: fields.skip(8).uint(6) };
    return { type, child: () => undefined, children: () => [], bytes: () => readContent(this.bat, file) };
  }

  /** @param {number} number */
  #folder(number) {
    const { index } = this;
    const prefix = join(NAME_KEY, uint(number, 6));
    return folder(
      (name) => {
        const value = index.get(join(prefix, name));
        return value && this.#item(value);
      },
      function* () {
        for (const { key, value } of index.range(prefix, join(NAME_KEY, uint(number + 1, 6)))) {
          yield { name: key.subarray(prefix.length), type: new Fields(value).skip(6).uint(1) };
        }
      },
    );
  }
}

/** @param {BlobFile} blob */
function snapshotsFolder(blob) {
  const pointer = new Fields(blob.commit.superblock).skip(SNAPSHOTS_OFFSET).bytes(POINTER_BYTES);
  const tree = new Tree(blob, TREE.snapshots, pointer);
  return folder(
    (name) => {
      const value = tree.get(name);
      return value && new FileSet(blob, value.subarray(4 + 8)).root();
    },
    function* () {
      // No UTF-8 holds the byte 0xff.
      for (const { key } of tree.range(Buffer.alloc(0), uint(0xff, 1)))
        yield { name: key, type: TYPE.folder };
    },
  );
}

/**
 * The root folder as a mount shows it, with `.bsfs` in it but not listed.
 * @param {BlobFile} blob
 * @param {Map<number, Changes>} changes
 * @returns {Item}
 */
export function rootFolder(blob, changes) {
  const present = new FileSet(blob, blob.commit.superblock.subarray(ROOTS_OFFSET), changes);
  const views = new Map([
    ["files", present.byId()],
    ["snapshots", snapshotsFolder(blob)],
  ]);
  const hidden = folder(
    (name) => views.get(name.toString()),
    () => [...views.keys()].map((name) => ({ name: Buffer.from(name), type: TYPE.folder })),
  );
  const root = present.root();
  return { ...root, child: (name) => (name.toString() === ".bsfs" ? hidden : root.child(name)) };
}
