/** Brings a blob's last commit, and the log after it, into memory. Only logged data is written back. */

import type { Anchor } from "../../blob/anchor.js";
import { BsfsError, damaged } from "../../common/errors.js";
import { type Device, SECTOR_SIZE } from "../../native/device.js";
import { MAX_KEY_SIZE, MAX_VALUE_SIZE } from "../../tree/page.js";
import { countStaleBlocks } from "../content/references.js";
import { REFERENCE_KEY, RefKind, TREE_NAMES, TreeId } from "../keys.js";
import { readSnapshots } from "../snapshot-records.js";
import { BlockKind } from "../space/block-table.js";
import { Storage, type StorageOptions } from "../storage.js";
import { IntentLog } from "./intent-log.js";
import { malformed, replayEntries, type Replayer } from "./journal.js";
import { checkStanding, decodeSuperblock, STANDING, type Standing } from "./superblock.js";

export interface RecoveryOptions extends StorageOptions {
  /** Opens what is left where something is lost for good, for `check --repair`. */
  readonly salvage?: boolean | undefined;
}

export function recover(device: Device, anchor: Anchor, options: RecoveryOptions): Storage {
  const superblock = decodeSuperblock(anchor.payload, anchor.header.blockSize);
  const storage = new Storage(device, anchor, superblock.settings, options);
  const { table, trees } = storage;
  let { standing } = superblock;
  resize(storage, standing);
  table.era = superblock.era;
  storage.tablePages.load(superblock.table);
  storage.logBlocks.push(...superblock.logBlocks);
  storage.setRoots(superblock.roots);
  trees.snapshots.reset(superblock.snapshots);
  table.setSnapshotEras(readSnapshots(trees.snapshots).map(({ era }) => era));

  const log = new IntentLog(anchor, storage.io, storage.logBlocks).read();
  if (log.damaged && !options.salvage) {
    throw new BsfsError(
      "DAMAGED",
      'the intent log is damaged; "bsfs check --repair" keeps the changes before the damage',
    );
  }
  for (const record of log.records) {
    if (record.length < STANDING.size) throw malformed();
    standing = STANDING.read(record, 0);
    checkStanding(standing, table.blockSize);
    resize(storage, standing);
    replayEntries(record.subarray(STANDING.size), replayerFor(storage));
  }
  countStaleBlocks(storage);
  checkOpenBlocks(storage, standing);
  storage.resume(standing);
  return storage;
}

function resize({ device, table }: Storage, { blockCount }: Standing): void {
  const length = blockCount * table.blockSize;
  if (device.size() < length) {
    const message = `the blob is truncated: it has ${device.size()} of its ${length} bytes; restore a whole copy`;
    throw new BsfsError("DAMAGED", message);
  }
  if (blockCount < table.blockCount) throw malformed();
  table.resize(blockCount);
}

function checkOpenBlocks({ table }: Storage, { cursors }: Standing): void {
  cursors.forEach(({ block }, index) => {
    const kind = index === 0 ? BlockKind.data : BlockKind.pages;
    if (block !== 0 && table.get(block).kind !== kind) throw damaged("an open block is of the wrong kind");
  });
}

function replayerFor({ health, io, table, trees }: Storage): Replayer {
  return {
    change(id, key, value) {
      const name = TREE_NAMES.find((name) => TreeId[name] === id);
      if (!name || key.length > MAX_KEY_SIZE || (value?.length ?? 0) > MAX_VALUE_SIZE) throw malformed();
      if (value) trees[name].put(key, value);
      else trees[name].delete(key);
      if (name === "refs" && key[0] === RefKind.reference && key.length === REFERENCE_KEY.size) {
        table.stale.add(REFERENCE_KEY.read(key, 0).block);
      }
    },
    openBlock: (block, use) => table.claim(block, use),
    sectors({ block, offset }, bytes) {
      const aligned = (offset | bytes.length) % SECTOR_SIZE === 0;
      if (
        !aligned ||
        !table.contains(block, offset + bytes.length) ||
        table.get(block).kind !== BlockKind.data
      ) {
        throw malformed();
      }
      const chunk = { block, offset, bytes, length: bytes.length };
      io.stage(chunk);
      // A tear here is harmless, because the log keeps these sectors until the next commit.
      if (health.writable) io.write(chunk);
    },
  };
}
