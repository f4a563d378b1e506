/**
 * Lends view indexes to the snapshots that are being browsed.
 *
 * An index is lent again only when its snapshot is gone and none of its nodes is held, so a node id never
 * comes to mean another file while the kernel has that id's pages cached. There are fewer than CONTROL_VIEW.
 */

import { hasCode } from "../common/errors.js";
import type { Engine } from "../tenant/engine.js";
import type { FileView } from "../tenant/file-view.js";
import { CONTROL_VIEW } from "./node-id.js";
import { refusal } from "./refusal.js";

interface Loan {
  view: FileView | undefined;
  holds: number;
}

export class SnapshotViews {
  private readonly loans = new Map<number, Loan>();
  private readonly indexes = new Map<string, number>();
  private lastLent = 0;

  constructor(private readonly engine: Engine) {
    engine.snapshots.onChange = (name) => {
      const loan = this.loans.get(this.indexes.get(name) ?? 0);
      if (loan) loan.view = undefined;
      this.indexes.delete(name);
    };
  }

  /** The index of the snapshot with this name, if there is one. */
  find(name: string): number | undefined {
    try {
      return this.lend(name);
    } catch (error) {
      if (hasCode(error, "ENOENT")) return undefined;
      throw error;
    }
  }

  /** The index of a snapshot that is known to exist. */
  lend(name: string): number {
    let index = this.indexes.get(name);
    if (index === undefined) {
      index = this.freeIndex();
      this.loans.set(index, { view: this.engine.snapshots.view(name), holds: 0 });
      this.indexes.set(name, index);
    }
    return index;
  }

  view(index: number): FileView {
    const view = this.loans.get(index)?.view;
    if (!view) throw refusal("ESTALE");
    return view;
  }

  addHolds(index: number, count: number): void {
    const loan = this.loans.get(index);
    if (loan) loan.holds = Math.max(loan.holds + count, 0);
  }

  private freeIndex(): number {
    for (let tries = 1; tries < CONTROL_VIEW; tries++) {
      this.lastLent = (this.lastLent % (CONTROL_VIEW - 1)) + 1;
      const loan = this.loans.get(this.lastLent);
      if (!loan || (!loan.view && loan.holds === 0)) return this.lastLent;
    }
    throw refusal("ENFILE");
  }
}
