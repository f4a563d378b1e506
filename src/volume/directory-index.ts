/**
 * The directory index, as it is stored in a view's `names` tree.
 *
 * Every entry has two records that agree: one found by name, one by sequence number for listing.
 * "." and ".." have none. A sequence number belongs to one folder and is never given out again.
 */

import { damaged } from "../common/errors.js";
import { copyBytes, layout, u48, u8 } from "../common/layout.js";
import type { FileView } from "../tenant/file-view.js";
import { MAX_NAME_LENGTH } from "./types.js";

type Names = FileView["names"];
type TreeEntry = NonNullable<ReturnType<Names["get"]>>;

export const RecordKind = { byName: 1, bySequence: 2 } as const;

/** Leads every key. The name follows in a by-name key. */
export const KEY_HEAD = layout({ kind: u8, folder: u48 });
const BY_NAME_VALUE = layout({ file: u48, type: u8, sequence: u48 });
const BY_SEQUENCE_KEY = layout({ kind: u8, folder: u48, sequence: u48 });
/** The name follows. */
const BY_SEQUENCE_VALUE = layout({ file: u48, type: u8 });

/** A stored type is the top four bits of the mode, as in `d_type`. */
export const TYPE_SHIFT = 12;

export interface IndexEntry {
  readonly file: number;
  readonly type: number;
  readonly sequence: number;
}

export interface IndexRecord extends IndexEntry {
  readonly folder: number;
  readonly name: Buffer;
}

const SLASH = 0x2f;
const DOT = 0x2e;

export function isValidName(name: Buffer): boolean {
  if (name.length === 0 || name.length > MAX_NAME_LENGTH) return false;
  for (let i = 0; i < name.length; i++) if (name[i] === SLASH || name[i] === 0) return false;
  return !isDots(name);
}

export function isDots(name: Buffer): boolean {
  return name[0] === DOT && (name.length === 1 || (name.length === 2 && name[1] === DOT));
}

export function nameKey(folder: number, name: Buffer): Buffer {
  const key = Buffer.allocUnsafe(KEY_HEAD.size + name.length);
  KEY_HEAD.write(key, 0, { kind: RecordKind.byName, folder });
  copyBytes(name, 0, key, KEY_HEAD.size, name.length);
  return key;
}

export function sequenceKey(folder: number, sequence: number): Buffer {
  return BY_SEQUENCE_KEY.encode({ kind: RecordKind.bySequence, folder, sequence });
}

export function findEntry(names: Names, folder: number, name: Buffer): IndexEntry | undefined {
  const found = names.get(nameKey(folder, name));
  if (!found) return undefined;
  if (found.valueLength !== BY_NAME_VALUE.size) throw malformed();
  return BY_NAME_VALUE.read(found.bytes, found.valueAt);
}

/** Adds an entry, or replaces one that has the same name and sequence number. */
export function putEntry(names: Names, folder: number, name: Buffer, entry: IndexEntry): void {
  const listed = Buffer.allocUnsafe(BY_SEQUENCE_VALUE.size + name.length);
  BY_SEQUENCE_VALUE.write(listed, 0, entry);
  copyBytes(name, 0, listed, BY_SEQUENCE_VALUE.size, name.length);
  names.put(nameKey(folder, name), BY_NAME_VALUE.borrow(entry));
  names.put(sequenceKey(folder, entry.sequence), listed);
}

export function deleteEntry(names: Names, folder: number, name: Buffer, entry: IndexEntry): void {
  names.delete(nameKey(folder, name));
  names.delete(sequenceKey(folder, entry.sequence));
}

/** Visits, oldest first, a folder's entries whose sequence number is above `after`. */
export function scanEntries(
  names: Names,
  folder: number,
  after: number,
  visit: (record: IndexRecord) => boolean,
): void {
  if (after >= 2 ** (8 * u48.size) - 1) return;
  names.scan(sequenceKey(folder, after + 1), KEY_HEAD.size, (found) => visit(decodeRecord(found)));
}

export function hasEntries(names: Names, folder: number): boolean {
  let any = false;
  names.scan(sequenceKey(folder, 0), KEY_HEAD.size, () => {
    any = true;
    return false;
  });
  return any;
}

/** Decodes a record of either kind. Throws `DAMAGED` for one that is malformed or holds a name such as "..". */
export function decodeRecord({ bytes, keyAt, keyLength, valueAt, valueLength }: TreeEntry): IndexRecord {
  const kind = bytes[keyAt];
  if (kind === RecordKind.byName && valueLength === BY_NAME_VALUE.size) {
    const name = storedName(bytes, keyAt + KEY_HEAD.size, keyLength - KEY_HEAD.size);
    const { file, type, sequence } = BY_NAME_VALUE.read(bytes, valueAt);
    return { folder: KEY_HEAD.read(bytes, keyAt).folder, name, file, type, sequence };
  }
  if (kind === RecordKind.bySequence && keyLength === BY_SEQUENCE_KEY.size) {
    const name = storedName(bytes, valueAt + BY_SEQUENCE_VALUE.size, valueLength - BY_SEQUENCE_VALUE.size);
    const { folder, sequence } = BY_SEQUENCE_KEY.read(bytes, keyAt);
    const { file, type } = BY_SEQUENCE_VALUE.read(bytes, valueAt);
    return { folder, name, file, type, sequence };
  }
  throw malformed();
}

function storedName(bytes: Buffer, at: number, length: number): Buffer {
  const name = Buffer.allocUnsafe(Math.max(length, 0));
  copyBytes(bytes, at, name, 0, name.length);
  if (!isValidName(name)) throw malformed();
  return name;
}

const malformed = (): Error => damaged("the directory index holds a malformed entry");
