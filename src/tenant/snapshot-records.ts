/** The tree of snapshots, keyed by name. */

import { ifReadable } from "../common/errors.js";
import { type Decoded, layout, u32, u64 } from "../common/layout.js";
import type { Entry, Tree } from "../tree/tree.js";
import { ROOTS, TALLIES } from "./commit/superblock.js";
import { readValue } from "./keys.js";

const SNAPSHOT = layout({
  era: u32,
  /** Milliseconds since 1970. */
  createdAt: u64,
  roots: ROOTS,
  tallies: TALLIES,
});

export type SnapshotRecord = Decoded<typeof SNAPSHOT> & { name: string };

export function decodeSnapshot(entry: Entry): SnapshotRecord {
  return { ...readValue(SNAPSHOT, entry), name: entry.bytes.toString("utf8", entry.keyAt, entry.valueAt) };
}

/** Oldest first. */
export function readSnapshots(tree: Tree): SnapshotRecord[] {
  const records: SnapshotRecord[] = [];
  tree.scan(Buffer.alloc(0), 0, (entry) => records.push(decodeSnapshot(entry)) > 0);
  return records.sort((a, b) => a.era - b.era);
}

/** The same, without those that are damaged. */
export function readableSnapshots(tree: Tree): SnapshotRecord[] {
  const records: SnapshotRecord[] = [];
  tree.scanReadable(Buffer.alloc(0), 0, (entry) => {
    ifReadable(() => records.push(decodeSnapshot(entry)));
    return true;
  });
  return records.sort((a, b) => a.era - b.era);
}

export function readSnapshot(tree: Tree, name: string): SnapshotRecord | undefined {
  const entry = tree.get(Buffer.from(name));
  return entry && decodeSnapshot(entry);
}

export function writeSnapshot(tree: Tree, record: SnapshotRecord): void {
  tree.put(Buffer.from(record.name), SNAPSHOT.encode(record));
}
