import { countStaleBlocks } from "../content/references.js";
import { PAGE_POINTER, PAGE_SIZE } from "../io/sealed-pages.js";
import { TREE_NAMES } from "../keys.js";
import type { Storage } from "../storage.js";
import { BlockKind } from "./block-table.js";

/** Counts the live bytes of every used block anew, from the trees as they are now. */
export function recount(storage: Storage): void {
  const { table, trees } = storage;
  const pageBytes = new Map<number, number>();
  for (const name of TREE_NAMES) {
    const sweep = trees[name].sweep((holder, at) => {
      for (const { block } of PAGE_POINTER.read(holder, at).copies) {
        pageBytes.set(block, (pageBytes.get(block) ?? 0) + PAGE_SIZE);
      }
      return "keep";
    });
    while (!sweep.done) sweep.step(Infinity);
  }
  for (const [block, { kind }] of table.used()) {
    if (kind === BlockKind.data) table.stale.add(block);
    else table.setCounted(block, pageBytes.get(block) ?? 0, false);
  }
  countStaleBlocks(storage);
}
