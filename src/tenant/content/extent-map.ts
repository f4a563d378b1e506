/**
 * Changing the current extents. Each sealed extent has exactly one back-reference, and what is cut away
 * leaves the block table's count. What is inserted must be counted there already.
 */

import { REFERENCE_VALUE } from "../keys.js";
import type { Storage } from "../storage.js";
import { ExtentReader, extentKey } from "./extent-reader.js";
import { adjoin, clipExtent, encodeExtent, type Extent, extentAt } from "./extent.js";
import { isInline, spanLength, uniteUnits } from "./extent.js";
import { referenceKey } from "./references.js";

export class ExtentMap extends ExtentReader {
  constructor(private readonly storage: Storage) {
    super(storage.trees.files, storage.data);
  }

  /** Into a hole. It joins the extent before it if their units follow one another. */
  insert(content: number, extent: Extent): void {
    const { data, start } = extent;
    if (!isInline(data)) {
      this.storage.tallies.referencedBytes += spanLength(data);
      const before = start > 0 ? this.endingAt(content, start) : undefined;
      if (before && !isInline(before.data) && adjoin(before.data, data)) {
        this.tree.delete(extentKey(content, start));
        extent = extentAt(before.start, uniteUnits(before.data, data));
      }
    }
    this.put(content, extent);
  }

  /** Takes the range out of `extents`, which are current, and returns the number of bytes removed. */
  cut(content: number, extents: readonly Extent[], from: number, to: number): number {
    const { table, tallies, trees } = this.storage;
    let removed = 0;
    for (const extent of extents) {
      const { start, end, data } = extent;
      const gone = clipExtent(extent, from, to).data;
      removed += gone.length;
      if (!isInline(gone)) {
        table.shrink(gone.block, spanLength(gone));
        tallies.referencedBytes -= spanLength(gone);
      }
      // A part that stays in front has the back-reference's key, and one behind has the extent's.
      if (start < from) this.put(content, clipExtent(extent, start, from));
      else if (!isInline(data)) trees.refs.delete(referenceKey(content, start, data));
      if (end > to) this.put(content, clipExtent(extent, to, end));
      else this.tree.delete(extentKey(content, end));
    }
    return removed;
  }

  private put(content: number, extent: Extent): void {
    const { start, end, data } = extent;
    this.tree.put(extentKey(content, end), encodeExtent(extent));
    if (isInline(data)) return;
    const value = REFERENCE_VALUE.borrow({ spanLength: spanLength(data) });
    this.storage.trees.refs.put(referenceKey(content, start, data), value);
  }
}
