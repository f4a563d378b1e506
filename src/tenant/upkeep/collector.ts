/** Garbage collection: which blocks to empty, and when to stop. Blocks that a snapshot holds are left alone. */

import { BLOCKS_PER_PARTITION } from "../../blob/geometry.js";
import type { Committer } from "../commit/committer.js";
import type { ExtentMap } from "../content/extent-map.js";
import { PAGE_SIZE } from "../io/sealed-pages.js";
import { wantedChoice } from "../space/allocator.js";
import { type BlockEntry, BlockKind } from "../space/block-table.js";
import { type Budget, PAGES_PER_CHANGE } from "../space/budget.js";
import type { Storage } from "../storage.js";
import { Evacuation } from "./evacuation.js";
import type { Pacer } from "./pacer.js";

/** The live bytes that one round moves before it commits. */
const ROUND_BYTES = 256 * 1024 * 1024;
/** The share of the pages that are branches, with room for long names. */
const BRANCH_SHARE = 1 / 20;

export type Victim = readonly [block: number, entry: BlockEntry];

export interface Round {
  /** Asked between blocks. */
  readonly enough?: (() => boolean) | undefined;
  readonly onMoved?: ((bytes: number) => void) | undefined;
  readonly maxBytes?: number;
}

export class Collector {
  /** How often a block was left because room ran out. */
  shortages = 0;
  private readonly evacuation: Evacuation;

  constructor(
    private readonly storage: Storage,
    extents: ExtentMap,
    private readonly budget: Budget,
    private readonly pacer: Pacer,
    private readonly committer: Committer,
  ) {
    this.evacuation = new Evacuation(storage, extents, budget, pacer);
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
    const batch = this.withinRoom(victims.filter(([, { live }]) => (bytes += live) - live < maxBytes));
    // A block may have been freed and taken again, or caught by a snapshot, since it was picked.
    const stillFits = ([block, entry]: Victim): boolean => {
      const now = table.contains(block) ? table.get(block) : undefined;
      return now?.kind === entry.kind && !table.isHeld(now);
    };
    const pageVictims = batch.filter((victim) => victim[1].kind === BlockKind.pages && stillFits(victim));
    const pageBlocks = new Set(pageVictims.map(([block]) => block));
    // Both are closed, so that the blocks of pages stay in pairs which empty together.
    if (pages.appenders.some(({ block }) => pageBlocks.has(block)))
      await this.closeWithRoom(() => pages.appenders.forEach((appender) => appender.close()));
    let done = 0;
    if (!(await this.evacuation.movePages(pageBlocks))) this.shortages++;
    else {
      for (const victim of batch) {
        const [block, { kind, live }] = victim;
        if (kind === BlockKind.data && stillFits(victim)) {
          if (enough?.()) break;
          if (data.appender.block === block) await this.closeWithRoom(() => data.closeBlock());
          if (!(await this.evacuation.moveData(block))) {
            this.shortages++;
            // If only much-shared data did not fit, the other blocks may.
            if (!this.budget.secure("moveData", PAGES_PER_CHANGE, table.blockSize)) break;
          }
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

  /**
   * The first victims whose pages there is room for. One walk moves them all, in the order of their keys, so a
   * walk that stopped halfway would have used up the room and freed no block.
   */
  private withinRoom(victims: readonly Victim[]): readonly Victim[] {
    const { budget } = this;
    let paired = 0;
    let alike = { live: 0, pages: 0 };
    const end = victims.findIndex(([, { kind, live }]) => {
      if (kind !== BlockKind.pages) return false;
      // The two blocks of a pair are equally full, so both are taken once all that are so full have been.
      if (live !== alike.live) [paired, alike] = [paired + alike.pages / 2, { live, pages: 0 }];
      const leaves = paired + (alike.pages += live / PAGE_SIZE);
      const branches = Math.min(2 * leaves, BRANCH_SHARE * budget.livePages);
      return !budget.secure("movePages", PAGES_PER_CHANGE + Math.ceil(leaves + branches), 0);
    });
    return end < 0 ? victims : victims.slice(0, Math.max(end, 1));
  }

  /** What was admitted counted on the room in the open blocks, so a fresh block must be there in their place. */
  private async closeWithRoom(close: () => void): Promise<void> {
    if (!(await this.pacer.step("shrink", 0, 0, close))) this.shortages++;
  }
}
