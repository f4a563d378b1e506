/** A walk over a tree's page pointers that reads only its branches, and can stop and go on later. */

import { removeCell } from "./balance.js";
import type { Nodes } from "./nodes.js";
import type { Node } from "./page-cache.js";

/**
 * - `keep`: go on, below the page too.
 * - `skip`: go on, but not below the page.
 * - `move`: store the page anew with the next flush.
 * - `drop`: cut the page and all below it out of the tree, unread. Nothing is freed, and the walk starts over.
 */
export type Verdict = "keep" | "skip" | "move" | "drop";
export type Inspector = (holder: Buffer, at: number) => Verdict;

const START = Buffer.alloc(0);

export class Sweep {
  /** Pages whose keys begin below this are done. Undefined at the end. */
  private position: Buffer | undefined = START;
  private budget = 0;

  constructor(
    private readonly nodes: Nodes,
    private readonly inspect: Inspector,
  ) {}

  get done(): boolean {
    return this.position === undefined;
  }

  /** Goes on until it has read or moved about `pages` pages. Dirty pages have no pointer, and are passed. */
  step(pages: number): void {
    const { nodes, position } = this;
    if (!position) return;
    this.budget = pages;
    const verdict = position.length === 0 && nodes.isStored ? this.inspect(nodes.pointer, 0) : "keep";
    if (verdict === "drop") nodes.reset(undefined);
    const root = verdict === "skip" ? undefined : nodes.root();
    if (root && verdict === "move") nodes.touch(root);
    this.position = root && root.level > 0 ? this.visit(root, position, START) : undefined;
  }

  /** `node` holds the keys from `low` on. Returns where to go on, if it stopped early. */
  private visit(node: Node, from: Buffer, low: Buffer): Buffer | undefined {
    const found = node.search(from);
    const first = found >= 0 ? found : ~found - 1;
    for (let i = first; i < node.count; i++) {
      const childLow = i === 0 ? low : node.copyKey(i);
      if (i > first && this.budget <= 0) return childLow;
      const due = !node.children[i]?.dirty && childLow.compare(from) >= 0;
      const verdict = due ? this.inspect(node.bytes, node.valueAt(i)) : "keep";
      if (verdict === "skip" || (verdict === "keep" && node.level === 1)) continue;
      if (verdict === "drop") {
        this.nodes.touch(node);
        removeCell(this.nodes, node, i);
        return START;
      }
      this.budget--;
      const child = this.nodes.child(node, i);
      if (verdict === "move") this.nodes.touch(child);
      const stop = child.level > 0 ? this.visit(child, from, childLow) : undefined;
      if (stop) return stop;
    }
    return undefined;
  }
}
