/**
 * Background work: freeing orphans and collecting garbage. Invariants:
 * - It starts only after something has changed, and stops by itself, so an idle tenant does nothing.
 * - One round of collection runs at a time. A writer that is out of space waits for at most one block of it.
 */

import { hasCode } from "../../common/errors.js";
import type { Progress } from "../../common/progress.js";
import type { Committer } from "../commit/committer.js";
import type { Contents } from "../content/contents.js";
import { BlockKind } from "../space/block-table.js";
import { type Budget, PAGES_PER_CHANGE, type Tier } from "../space/budget.js";
import type { Storage } from "../storage.js";
import { Collector, type Round, type Victim } from "./collector.js";
import { Orphans, PAGES_PER_ORPHAN_STEP } from "./orphans.js";
import { IDLE_MS, Pacer } from "./pacer.js";

/** Waste as a share of what is stored: above `start` collection begins, and at `stop` it ends. */
const WHEN_IDLE = { start: 0.2, stop: 0.12, slackBlocks: 4, fullness: 0.9 };
const WHEN_BUSY = { start: 1, stop: 0.8, slackBlocks: 128, fullness: 0.5 };
/** Fuller blocks gain too little to be worth moving, even on request or for a writer that is out of space. */
const MAX_FULLNESS = 0.95;
const RECLAIM_ROUND_BLOCKS = 4;
/** Data and pages take turns, since moving data may stop for the pages that it has left dead. */
const RECLAIM_TURNS = 6;

export interface CollectOptions {
  /** Also moves what is under another cipher or an older key epoch. */
  readonly reseal?: boolean | undefined;
  readonly progress?: Progress | undefined;
}

export class Upkeep {
  readonly orphans: Orphans;
  readonly collector: Collector;
  /** Rounds of collection that run or wait. */
  rounds = 0;
  private readonly pacer: Pacer;
  private line: Promise<unknown> = Promise.resolve();
  private freeing: Promise<void> | undefined;
  private tidying = false;
  private timer: NodeJS.Timeout | undefined;
  private stopped = false;
  private pauses = 0;
  /** The count of changes when the last tidying ended. */
  private tidiedAt = 0;

  constructor(
    private readonly storage: Storage,
    contents: Contents,
    private readonly budget: Budget,
    committer: Committer,
  ) {
    this.pacer = new Pacer(storage, budget, committer);
    this.orphans = new Orphans(storage, contents);
    this.collector = new Collector(storage, contents.extents, budget, this.pacer, committer);
    this.orphans.onWork = () => void this.freeInBackground();
    storage.allocator.onSecured = () => this.returnLeakedSpace();
    committer.onCommit = () => this.considerTidying();
  }

  get isFreeing(): boolean {
    return this.freeing !== undefined;
  }

  noteActivity(): void {
    this.pacer.noteActivity();
  }

  hasRoom(tier: Tier, pages = PAGES_PER_CHANGE): boolean {
    return this.budget.secure(tier, pages, 0);
  }

  /** Resolves when all orphans that nobody holds are freed, as far as there is room to. */
  freeOrphans(): Promise<void> {
    return this.urgently(() => this.freeInBackground());
  }

  /** Frees space until `satisfied`, and tells whether it got there. It never rejects. */
  async reclaim(satisfied: () => boolean, { compact }: { compact: boolean }): Promise<boolean> {
    try {
      return await this.urgently(async () => {
        if (satisfied()) return true;
        await this.freeOrphans();
        if (satisfied()) return true;
        await this.pacer.commit();
        // Asking may have broken a pin, whose blocks are now on their way back.
        if (!satisfied()) await this.storage.allocator.settled();
        while (compact && !satisfied() && (await this.gainSpace()));
        return satisfied();
      });
    } catch {
      return false;
    }
  }

  /** Compacts now, and shrinks the blob. */
  async collect({ reseal, progress }: CollectOptions): Promise<void> {
    const { allocator, anchor, health, settings, table } = this.storage;
    const { collector } = this;
    this.storage.checkCanCommit();
    let done = 0;
    let total = 0;
    const onMoved = (bytes: number): void => progress?.((done += bytes), total);
    const move = async (pick: () => Victim[]): Promise<void> => {
      let victims = pick();
      total += victims.reduce((sum, [, { live }]) => sum + live, 0);
      while (victims.length > 0 && !this.stopped) {
        const count = await this.round(victims, { onMoved });
        if (count === 0 && !(await this.gainSpace())) break;
        victims = victims.slice(count);
      }
    };
    await this.freeOrphans();
    await this.pacer.commit();
    // Twice, because a walk can miss a page that a writer moves about under it.
    for (let pass = 0; reseal && pass < 2; pass++) {
      const { epoch } = anchor.keyring;
      await move(() =>
        collector.victims(
          (entry) =>
            entry.epoch !== epoch || (entry.kind === BlockKind.data && entry.cipher !== settings.cipher),
        ),
      );
    }
    await move(() => collector.sparse(MAX_FULLNESS));
    await move(() => collector.sparse(WHEN_BUSY.fullness));
    const length = collector.wantedLength();
    if (anchor.header.fixedSize === 0 && length < table.blockCount) {
      allocator.withholdFrom(length);
      try {
        await move(() => collector.victims((_, block) => block >= length));
        await collector.cutTail();
      } finally {
        allocator.stopWithholding();
      }
    }
    await allocator.discardFree();
    health.checkSound("EIO");
  }

  /** Runs `work` while no round of collection does. */
  exclusively<T>(work: () => Promise<T>): Promise<T> {
    const done = this.line.then(work);
    this.line = done.catch(() => undefined);
    return done;
  }

  /** Runs `work` once background work has come to rest, and collects nothing unasked until it ends. */
  async paused<T>(work: () => Promise<T>): Promise<T> {
    this.pauses++;
    try {
      await this.freeOrphans();
      await this.urgently(() => this.line);
      return await work();
    } finally {
      this.pauses--;
      this.considerTidying();
    }
  }

  /** Punches free blocks if the host holds clearly more than the blob uses, as after a crash. */
  private returnLeakedSpace(): void {
    const { allocator, anchor, device, logBlocks, table } = this.storage;
    const blocks = table.totals.usedBlocks + logBlocks.length + allocator.spare.length + table.partitionCount;
    if (!anchor.header.prefill && (device.usage() ?? 0) > (blocks + 1) * table.blockSize)
      void allocator.discardFree();
  }

  /** Frees every orphan, held or not, and ends collection. */
  async stop(): Promise<void> {
    this.stopped = true;
    clearTimeout(this.timer);
    this.orphans.holds.clear();
    this.orphans.lookAgain();
    await this.freeOrphans();
    await this.line;
  }

  private async urgently<T>(work: () => Promise<T>): Promise<T> {
    this.pacer.urgency++;
    try {
      return await work();
    } finally {
      this.pacer.urgency--;
    }
  }

  private freeInBackground(): Promise<void> {
    return (this.freeing ??= this.freeAll());
  }

  private async freeAll(): Promise<void> {
    const { orphans, pacer } = this;
    // The change that made the work is still under way, and more may come in this turn.
    await new Promise((resolve) => setImmediate(resolve));
    for (let more = true; more && this.storage.health.writable;) {
      let number: number | undefined;
      try {
        more = orphans.next() !== undefined;
        if (!more) break;
        const step = (): void => {
          number = orphans.next();
          if (number !== undefined) orphans.step(number);
        };
        if (await pacer.step("shrink", PAGES_PER_ORPHAN_STEP, 0, step)) continue;
        if (await this.urgently(() => this.gainSpace())) continue;
        more =
          !this.storage.table.hasSnapshots && (await pacer.step("movePages", PAGES_PER_ORPHAN_STEP, 0, step));
      } catch (error) {
        if (hasCode(error, "DAMAGED")) orphans.passOver(number);
        else this.storage.health.fail(error);
      }
    }
    this.freeing = undefined;
  }

  private async round(victims: readonly Victim[], round: Round): Promise<number> {
    this.rounds++;
    try {
      // A round gives way, after its first block, to one that waits behind it.
      let asked = 0;
      const enough = (): boolean =>
        asked++ > 0 && (this.rounds > 1 || this.stopped || (round.enough?.() ?? false));
      return await this.exclusively(() => this.collector.round(victims, { ...round, enough }));
    } finally {
      this.rounds--;
    }
  }

  /** For someone who is out of space: a small round of data, or a large one of pages. Tells whether it gained any. */
  private async gainSpace(): Promise<boolean> {
    const { collector } = this;
    const before = collector.waste;
    const dataBytes = RECLAIM_ROUND_BLOCKS * this.storage.table.blockSize;
    let kind = collector.sparse(MAX_FULLNESS)[0]?.[1].kind;
    for (let turn = 0; kind !== undefined && turn < RECLAIM_TURNS && collector.waste >= before; turn++) {
      const victims = collector.sparse(MAX_FULLNESS).filter(([, entry]) => entry.kind === kind);
      const isData: boolean = kind === BlockKind.data;
      if (victims.length > 0) await this.round(victims, { maxBytes: isData ? dataBytes : Infinity });
      kind = isData ? BlockKind.pages : BlockKind.data;
    }
    return collector.waste < before;
  }

  private wastes(share: "start" | "stop"): boolean {
    const { table } = this.storage;
    const limits = this.pacer.isIdle ? WHEN_IDLE : WHEN_BUSY;
    const pending = table.emptiedCount * table.blockSize;
    return (
      this.collector.waste - pending >
      limits[share] * table.totals.charged + limits.slackBlocks * table.blockSize
    );
  }

  private considerTidying(): void {
    if (this.tidying || this.stopped || this.pauses > 0 || !this.storage.health.writable) return;
    if (this.storage.journal.changes === this.tidiedAt) return;
    clearTimeout(this.timer);
    if (this.rounds === 0 && this.wastes("start")) void this.tidy();
    else if (!this.pacer.isIdle) this.timer = setTimeout(() => this.considerTidying(), IDLE_MS).unref();
  }

  private async tidy(): Promise<void> {
    const { collector, pacer } = this;
    const enough = (): boolean => this.stopped || this.pauses > 0 || !this.wastes("stop");
    this.tidying = true;
    try {
      for (let gained = true; gained && !enough();) {
        const before = collector.waste;
        const victims = collector.sparse((pacer.isIdle ? WHEN_IDLE : WHEN_BUSY).fullness);
        const moved = victims.length > 0 ? await this.round(victims, { enough }) : 0;
        gained = moved > 0 && (collector.waste < before || !pacer.isIdle);
      }
    } catch {
      // Damage is for `check` to report, and a failure of the device is kept by `health`.
    }
    this.tidying = false;
    if (pacer.isIdle && this.pauses === 0) this.tidiedAt = this.storage.journal.changes;
    else this.timer = setTimeout(() => this.considerTidying(), IDLE_MS).unref();
  }
}
