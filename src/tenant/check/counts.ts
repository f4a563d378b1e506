import type { Tree } from "../../tree/tree.js";
import { edgesBelow } from "./data-audit.js";
import type { Cell, Inspection } from "./inspection.js";

/** More numbers than this take several passes. */
const MAX_WINDOW = 1 << 20;

/** A count for each of some ascending numbers. */
export class Counts {
  private readonly counts: Uint32Array;

  constructor(readonly numbers: readonly number[]) {
    this.counts = new Uint32Array(numbers.length);
  }

  /** Returns the new count, or 0 for a number that is not among them. */
  add(number: number): number {
    const index = edgesBelow(this.numbers, number);
    return this.numbers[index] === number ? (this.counts[index] = (this.counts[index] ?? 0) + 1) : 0;
  }

  of(number: number): number {
    return this.counts[edgesBelow(this.numbers, number)] ?? 0;
  }
}

/** Hands `work` the distinct numbers of the entries of one kind, a bounded window at a time. */
export async function inWindows(
  inspection: Inspection,
  [tree, kind]: [Tree, number],
  numberOf: (cell: Cell) => number,
  work: (numbers: number[]) => Promise<void>,
): Promise<void> {
  let numbers: number[] = [];
  await inspection.each(tree, Buffer.of(kind), (cell) => {
    const number = numberOf(cell);
    if (number === numbers.at(-1)) return undefined;
    if (numbers.length < MAX_WINDOW) return numbers.push(number);
    const full = numbers;
    numbers = [number];
    return work(full);
  });
  if (numbers.length > 0) await work(numbers);
}
