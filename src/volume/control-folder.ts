/** The entries of `.bsfs`, `.bsfs/snapshots` and `.bsfs/files`. */

import { isRegular, S_IFDIR, S_IFREG } from "./mode.js";
import { CONTROL_FOLDER, FILES_FOLDER, fileOf, nodeId, ROOT, SNAPSHOTS_FOLDER, viewOf } from "./node-id.js";
import type { Nodes } from "./nodes.js";
import { refusal } from "./refusal.js";
import type { EntryVisitor } from "./types.js";
import { formatId, parseId } from "./uuid-text.js";

/** The cookie of "..". */
export const LAST_DOTS_COOKIE = 2;

const FIXED_ENTRIES = [
  { name: Buffer.from("snapshots"), node: SNAPSHOTS_FOLDER },
  { name: Buffer.from("files"), node: FILES_FOLDER },
];

const FILES_PER_BATCH = 256;
const MAX_REMEMBERED_IDS = 8192;

export class ControlFolder {
  /** The ids last listed, by file number, so that a listing can go on from a file that has been deleted. */
  private readonly listedIds = new Map<number, Buffer>();

  constructor(private readonly nodes: Nodes) {}

  find(folder: number, name: Buffer): number | undefined {
    if (folder === CONTROL_FOLDER) return FIXED_ENTRIES.find((entry) => entry.name.equals(name))?.node;
    if (folder === SNAPSHOTS_FOLDER) {
      const text = name.toString();
      const view = Buffer.from(text).equals(name) ? this.nodes.snapshots.find(text) : undefined;
      return view === undefined ? undefined : nodeId(view, ROOT);
    }
    const id = parseId(name.toString("latin1"));
    const file = id && this.nodes.view(ROOT).find(id);
    return file && isRegular(file.mode) ? file.number : undefined;
  }

  list(folder: number, after: number, visit: EntryVisitor): void {
    if (folder === FILES_FOLDER) return this.listFiles(after, visit);
    for (const { name, node } of folder === CONTROL_FOLDER ? FIXED_ENTRIES : this.snapshotEntries()) {
      const cookie = LAST_DOTS_COOKIE + (folder === CONTROL_FOLDER ? fileOf(node) : viewOf(node));
      if (cookie > after && !visit({ name, node, type: S_IFDIR, cookie })) return;
    }
  }

  private snapshotEntries(): { name: Buffer; node: number }[] {
    return this.nodes.engine.snapshots
      .list()
      .map(({ name }) => ({ name: Buffer.from(name), node: nodeId(this.nodes.snapshots.lend(name), ROOT) }))
      .sort((a, b) => a.node - b.node);
  }

  private listFiles(after: number, visit: EntryVisitor): void {
    let lastId = after > LAST_DOTS_COOKIE ? this.idOf(after - LAST_DOTS_COOKIE) : undefined;
    for (;;) {
      const batch = this.nodes.view(ROOT).list(lastId, FILES_PER_BATCH);
      if (batch.length === 0) return;
      for (const { id, mode, number } of batch) {
        lastId = id;
        if (!isRegular(mode)) continue;
        this.remember(number, id);
        const name = Buffer.from(formatId(id));
        if (!visit({ name, node: number, type: S_IFREG, cookie: LAST_DOTS_COOKIE + number })) return;
      }
    }
  }

  private idOf(number: number): Buffer {
    const id = this.listedIds.get(number) ?? this.nodes.view(ROOT).get(fileOf(number))?.id;
    if (!id) throw refusal("ESTALE");
    return id;
  }

  private remember(number: number, id: Buffer): void {
    this.listedIds.delete(number);
    this.listedIds.set(number, Buffer.from(id));
    if (this.listedIds.size > MAX_REMEMBERED_IDS)
      this.listedIds.delete(this.listedIds.keys().next().value ?? 0);
  }
}
