const PAGE_LENGTH = 64;

/**
 * How often each file is held, by the kernel or by a stream. File numbers are handed out in order and held in
 * runs, so the counts are kept in small pages: a few bytes a file, where a map would take forty.
 */
export class Holds {
  /** The last element of a page is the number of its files that are held. */
  private readonly pages = new Map<number, Uint32Array>();

  get isEmpty(): boolean {
    return this.pages.size === 0;
  }

  has(number: number): boolean {
    return (this.pages.get(Math.floor(number / PAGE_LENGTH))?.[number % PAGE_LENGTH] ?? 0) > 0;
  }

  /** Returns the new count, which stays within what a u32 holds. */
  add(number: number, delta: number): number {
    const index = Math.floor(number / PAGE_LENGTH);
    let page = this.pages.get(index);
    if (!page) this.pages.set(index, (page = new Uint32Array(PAGE_LENGTH + 1)));
    const before = page[number % PAGE_LENGTH] ?? 0;
    const after = Math.min(Math.max(before + delta, 0), 0xffffffff);
    page[number % PAGE_LENGTH] = after;
    page[PAGE_LENGTH] = (page[PAGE_LENGTH] ?? 0) + Number(after > 0) - Number(before > 0);
    if (page[PAGE_LENGTH] === 0) this.pages.delete(index);
    return after;
  }

  forEach(visit: (number: number, count: number) => void): void {
    for (const [index, page] of this.pages) {
      page.subarray(0, PAGE_LENGTH).forEach((count, i) => {
        if (count > 0) visit(index * PAGE_LENGTH + i, count);
      });
    }
  }

  clear(): void {
    this.pages.clear();
  }
}
