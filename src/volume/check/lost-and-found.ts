/** The folder in which a repair puts what has no other place. Link counts are set right after it has been filled. */

import type { Subject } from "../../tenant/check/audit.js";
import type { FileRecord } from "../../tenant/file-record.js";
import { findEntry, putEntry, TYPE_SHIFT } from "../directory-index.js";
import { isFolder, S_IFDIR } from "../mode.js";
import { ROOT } from "../node-id.js";
import { formatId } from "../uuid-text.js";

const NAME = "lost+found";

export class LostAndFound {
  private folder: { number: number; name: string } | undefined;

  constructor(
    private readonly subject: Subject,
    private readonly onNamed: (folder: number, name: Buffer) => void,
  ) {}

  has(name: string): boolean {
    return this.find(this.open().number, name) !== undefined;
  }

  /** Returns the file's new path. */
  adopt(file: FileRecord, wanted = formatId(file.id)): string {
    const folder = this.open();
    let name = wanted;
    for (let suffix = 1; this.has(name); suffix++) name = `${wanted}.${suffix}`;
    this.enter(folder.number, name, file);
    return `/${folder.name}/${name}`;
  }

  private open(): { number: number; name: string } {
    for (let suffix = 0; !this.folder; suffix++) {
      const name = suffix === 0 ? NAME : `${NAME}.${suffix}`;
      if (!this.find(ROOT, name))
        this.enter(ROOT, name, this.subject.records.make({ mode: S_IFDIR | 0o700 }));
      const entry = this.find(ROOT, name);
      if (entry && isFolder(entry.type << TYPE_SHIFT)) this.folder = { number: entry.file, name };
    }
    return this.folder;
  }

  private find(folder: number, name: string): ReturnType<typeof findEntry> {
    return findEntry(this.subject.view.names, folder, Buffer.from(name));
  }

  private enter(folder: number, text: string, file: FileRecord): void {
    const { moment, view, records } = this.subject;
    const name = Buffer.from(text);
    putEntry(view.names, folder, name, {
      file: file.number,
      type: file.mode >> TYPE_SHIFT,
      sequence: moment.nextSequence++,
    });
    records.save(isFolder(file.mode) ? { ...file, parent: folder, links: 2 } : { ...file, links: 1 });
    this.onNamed(folder, name);
  }
}
