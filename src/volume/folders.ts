/** Reading folders: look-ups and listings. */

import { damaged } from "../common/errors.js";
import { MAX_FILE_NUMBER, type FileRecord } from "../tenant/file-record.js";
import type { FileView } from "../tenant/file-view.js";
import { ControlFolder, LAST_DOTS_COOKIE } from "./control-folder.js";
import { findEntry, type IndexEntry, scanEntries, TYPE_SHIFT } from "./directory-index.js";
import { isFolder, S_IFDIR } from "./mode.js";
import { CONTROL_FOLDER, fileOf, isControl, namesControlFolder, nodeId, viewOf } from "./node-id.js";
import { type Nodes, toStat } from "./nodes.js";
import { refusal } from "./refusal.js";
import { type EntryVisitor, MAX_NAME_LENGTH, type Stat } from "./types.js";

const DOT = Buffer.from(".");
const DOT_DOT = Buffer.from("..");

export class Folders {
  private readonly control: ControlFolder;

  constructor(private readonly nodes: Nodes) {
    this.control = new ControlFolder(nodes);
  }

  lookup(folder: number, name: Buffer): Stat | undefined {
    const { nodes } = this;
    if (name.length > MAX_NAME_LENGTH) throw refusal("ENAMETOOLONG");
    if (namesControlFolder(folder, name)) return nodes.stat(CONTROL_FOLDER);
    if (isControl(folder)) {
      const node = this.control.find(folder, name);
      return node === undefined ? undefined : nodes.stat(node);
    }
    const view = nodes.view(folder);
    const entry = findEntry(view.names, fileOf(folder), name);
    return entry && toStat(fileBehind(view, entry), viewOf(folder));
  }

  list(folder: number, after: number, visit: EntryVisitor): void {
    if (after < LAST_DOTS_COOKIE) {
      const { mode, parent } = this.nodes.stat(folder);
      if (!isFolder(mode)) throw refusal("ENOTDIR");
      if (after < 1 && !visit({ name: DOT, node: folder, type: S_IFDIR, cookie: 1 })) return;
      if (!visit({ name: DOT_DOT, node: parent, type: S_IFDIR, cookie: LAST_DOTS_COOKIE })) return;
    }
    if (isControl(folder)) return this.control.list(folder, after, visit);
    const view = viewOf(folder);
    scanEntries(this.nodes.view(folder).names, fileOf(folder), after, ({ name, file, type, sequence }) => {
      if (file >= MAX_FILE_NUMBER) throw dangling();
      return visit({ name, node: nodeId(view, file), type: type << TYPE_SHIFT, cookie: sequence });
    });
  }
}

export function fileBehind(view: FileView, entry: IndexEntry): FileRecord {
  const file = view.get(entry.file);
  if (!file) throw dangling();
  return file;
}

const dangling = (): Error => damaged("a folder lists a file that does not exist");
