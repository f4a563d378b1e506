/** What a pointer holds is the store's business. One of all zeros stands for an empty tree. */
export const POINTER_SIZE = 116;

/** Where a tree keeps its pages. A pointer lies at `at` in `holder`. */
export interface PageStore {
  /** Fills `page` with authenticated bytes, or throws. */
  read(holder: Buffer, at: number, page: Buffer): void;
  /** Stores `page` in a new place, and fills in the pointer. */
  write(holder: Buffer, at: number, page: Buffer): void;
  /** The tree no longer uses the page. */
  free(holder: Buffer, at: number): void;
}
