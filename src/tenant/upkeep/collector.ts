/** Garbage collection: which blocks to empty, and when to stop. Blocks that a snapshot holds are left alone. */

import { BLOCKS_PER_PARTITION } from "../../blob/geometry.js";
import type { Committer } from "../commit/committer.js";
import type { ExtentMap } from "../content/extent-map.js";
import { wantedChoice } from "../space/allocator.js";
import { type BlockEntry, BlockKind } from "../space/block-table.js";
import type { Storage } from "../storage.js";
import { Evacuation } from "./evacuation.js";
import type { Pacer } from "./pacer.js";

/** The live bytes that one round moves before it commits. */
const ROUND_BYTES = 256 * 1024 * 1024;

export type Victim = readonly [block: number, entry: BlockEntry];

export interface Round {
  /** Asked between blocks. */
  readonly enough?: (() => boolean) | undefined;
  readonly onMoved?: ((bytes: number) => void) | undefined;
  readonly maxBytes?: number;
}

export class Collector {
  private readonly evacuation: Evacuation;

  constructor(
    private readonly storage: Storage,
    extents: ExtentMap,
    private readonly pacer: Pacer,
    private readonly committer: Committer,
  ) {
    this.evacuation = new Evacuation(storage, extents, pacer);
  }

  /** Bytes of used blocks that hold nothing and can take nothing. */
  get waste(): number {
    const { appenders, table } = this.storage;
    const room = appenders.reduce((sum, appender) => sum + appender.room, 0);
    return table.totals.usedBlocks * table.blockSize - table.totals.charged - room;
  }

  /** The movable blocks that `wanted` picks, emptiest first. */
  victims(wanted: (entry: BlockEntry, block: number) => boolean): Victim[] {
    const { table } = this.storage;
    const found: Victim[] = [];
    for (const [block, entry] of table.used()) {
      if (wanted(entry, block) && !table.isHeld(entry)) found.push([block, entry]);
    }
    return found.sort(([, a], [, b]) => a.live - b.live);
  }

  /** Closed blocks that are at most `fullness` live. */
  sparse(fullness: number): Victim[] {
    const { table } = this.storage;
    return this.victims(({ live }, block) => live <= fullness * table.blockSize && !table.isOpen(block));
  }

  /** Empties the first victims and commits. Returns how many it dealt with; none if room ran out at once. */
  async round(
    victims: readonly Victim[],
    { enough, onMoved, maxBytes = ROUND_BYTES }: Round,
  ): Promise<number> {
    const { data, pages, table } = this.storage;
    let bytes = 0;
    const batch = victims.filter(([, { live }]) => (bytes += live) - live < maxBytes);
    // A block may have been freed and taken again, or caught by a snapshot, since it was picked.
    const stillFits = ([block, entry]: Victim): boolean => {
      const now = table.contains(block) ? table.get(block) : undefined;
      return now?.kind === entry.kind && !table.isHeld(now);
    };
    const pageVictims = batch.filter((victim) => victim[1].kind === BlockKind.pages && stillFits(victim));
    const pageBlocks = new Set(pageVictims.map(([block]) => block));
    const open = pages.appenders.filter(({ block }) => pageBlocks.has(block));
    if (open.length > 0) await this.closeWithRoom(() => open.forEach((appender) => appender.close()));
    let done = 0;
    if (await this.evacuation.movePages(pageBlocks)) {
      for (const victim of batch) {
        const [block, { kind, live }] = victim;
        if (kind === BlockKind.data && stillFits(victim)) {
          if (enough?.()) break;
          if (data.appender.block === block) await this.closeWithRoom(() => data.closeBlock());
          if (!(await this.evacuation.moveData(block))) break;
        }
        onMoved?.(live);
        done++;
      }
    }
    await this.pacer.commit();
    return done;
  }

  /** The length, in blocks, down to which the blob can shrink and still leave placement its choice. */
  wantedLength(): number {
    const { allocator, logBlocks, table } = this.storage;
    let floor = Math.max(...logBlocks) + 1;
    for (const [block, entry] of table.used()) if (table.isHeld(entry)) floor = Math.max(floor, block + 1);
    const needed = table.totals.usedBlocks + logBlocks.length + allocator.spare.length + 3;
    let length = Math.ceil(floor / BLOCKS_PER_PARTITION) * BLOCKS_PER_PARTITION;
    while (length - length / BLOCKS_PER_PARTITION - needed <= wantedChoice(length))
      length += BLOCKS_PER_PARTITION;
    return length;
  }

  /** Cuts off the partitions at the end whose blocks are all withheld. The shorter length is committed first. */
  async cutTail(): Promise<void> {
    const { allocator, device, table } = this.storage;
    await allocator.settled();
    await this.committer.commit(() => {
      table.resize(Math.ceil(allocator.withheldFrom() / BLOCKS_PER_PARTITION) * BLOCKS_PER_PARTITION);
    });
    await this.storage.io.drained();
    device.resize(table.blockCount * table.blockSize);
  }

  /** What was admitted counted on the room in the open blocks, so a fresh block must be there in their place. */
  private closeWithRoom(close: () => void): Promise<boolean> {
    return this.pacer.step("shrink", 0, 0, close);
  }
}
