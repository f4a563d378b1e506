import { BsfsError, damaged } from "../common/errors.js";
import type { Tree } from "../tree/tree.js";
import { attributeNames, readAttribute } from "./attributes.js";
import type { ExtentReader } from "./content/extent-reader.js";
import type { Tails } from "./content/tails.js";
import { FileFlag, type FileRecord, loadFileRecord } from "./file-record.js";
import { FILE_ID_SIZE, ID_KEY, ID_VALUE, Kind, readValue } from "./keys.js";

export function idKey(id: Buffer): Buffer {
  return ID_KEY.encode({ kind: Kind.id, id });
}

/** Reading the files of one moment: the present, or a snapshot. */
export class FileView {
  private expired = false;

  constructor(
    private readonly trees: { readonly files: Tree; readonly names: Tree },
    readonly extents: ExtentReader,
    private readonly tails?: Tails,
  ) {}

  /** The directory index, which belongs to the volume. */
  get names(): Tree {
    this.checkCurrent();
    return this.trees.names;
  }

  get bat(): Tree {
    this.checkCurrent();
    return this.trees.files;
  }

  /** The snapshot is gone, and its blocks may be anything's. */
  expire(): void {
    this.expired = true;
    this.trees.files.reset(undefined);
    this.trees.names.reset(undefined);
  }

  get(number: number): FileRecord | undefined {
    return loadFileRecord(this.bat, number);
  }

  find(id: Buffer): FileRecord | undefined {
    const entry = this.bat.get(idKey(id));
    return entry && this.get(readValue(ID_VALUE, entry).number);
  }

  /** In the order of their ids. */
  list(afterId: Buffer | undefined, limit: number): FileRecord[] {
    const files: FileRecord[] = [];
    const from = afterId ? Buffer.concat([idKey(afterId), Buffer.of(0)]) : idKey(Buffer.alloc(FILE_ID_SIZE));
    this.bat.scan(from, ID_KEY.offsets.id, (entry) => {
      const file = this.get(readValue(ID_VALUE, entry).number);
      if (file) files.push(file);
      return files.length < limit;
    });
    return files;
  }

  isRetired(file: FileRecord): boolean {
    return (file.flags & FileFlag.retired) !== 0;
  }

  /** The number of bytes read, or a promise of it if they are cold or many. They are those of this moment. */
  read(file: FileRecord, offset: number, target: Buffer): number | Promise<number> {
    const part = this.readable(file, offset, target);
    if (part.length === 0) return 0;
    const wait = this.extents.read(file.content, offset, part);
    this.readTail(file, offset, part);
    return wait ? wait.then(() => part.length) : part.length;
  }

  readNow(file: FileRecord, offset: number, target: Buffer): number {
    const part = this.readable(file, offset, target);
    if (part.length === 0) return 0;
    this.extents.readNow(file.content, offset, part);
    this.readTail(file, offset, part);
    return part.length;
  }

  /** Where the next data or hole begins. The end of the file is a hole, and past it there is neither. */
  seek(file: FileRecord, offset: number, what: "data" | "hole"): number | undefined {
    this.checkReadable(file);
    if (offset >= file.size) return undefined;
    const tail = this.tails?.get(file.content);
    if (what === "data") {
      const [extent] = this.extents.within(file.content, offset, file.size, 1);
      const start = Math.min(extent?.start ?? Infinity, tail && tail.end > offset ? tail.start : Infinity);
      return start < file.size ? Math.max(start, offset) : undefined;
    }
    const pastTail = (at: number): number => (tail && at >= tail.start && at < tail.end ? tail.end : at);
    let hole = pastTail(offset);
    this.extents.scan(file.content, hole, ({ start, end }) => {
      if (start > hole) return false;
      hole = pastTail(end);
      return hole < file.size;
    });
    return Math.min(hole, file.size);
  }

  getAttribute(file: FileRecord, name: Buffer): Buffer | undefined {
    return readAttribute(this.bat, file.number, name);
  }

  listAttributes(file: FileRecord): Buffer[] {
    return attributeNames(this.bat, file.number);
  }

  checkCurrent(): void {
    if (this.expired) throw new BsfsError("ESTALE", "the snapshot has been deleted");
  }

  checkReadable(file: FileRecord): void {
    this.checkCurrent();
    if (file.flags & FileFlag.incomplete) throw damaged("parts of the file are lost");
  }

  private readable(file: FileRecord, offset: number, target: Buffer): Buffer {
    this.checkReadable(file);
    return offset + target.length <= file.size ? target : target.subarray(0, Math.max(0, file.size - offset));
  }

  private readTail(file: FileRecord, offset: number, target: Buffer): void {
    const tail = this.tails?.get(file.content);
    if (!tail || tail.end <= offset || tail.start >= offset + target.length) return;
    const from = Math.max(offset, tail.start);
    tail.bytes.copy(target, from - offset, from - tail.start, tail.end - tail.start);
  }
}
