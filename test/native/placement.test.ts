import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { createPlacement, type Placement } from "../../src/native/placement.js";

function placementOf(blocks: number[]): Placement {
  const placement = createPlacement();
  for (const block of blocks) placement.add(block);
  return placement;
}

/** Pearson's statistic against equal counts, as a standard normal deviate (Wilson and Hilferty). */
function deviation(counts: number[]): number {
  const expected = counts.reduce((sum, count) => sum + count) / counts.length;
  const statistic = counts.reduce((sum, count) => sum + (count - expected) ** 2 / expected, 0);
  const variance = 2 / (9 * (counts.length - 1));
  return Math.abs(Math.cbrt(statistic / (counts.length - 1)) - (1 - variance)) / Math.sqrt(variance);
}

/** The draws cannot be seeded. A uniform source passes this limit all but once in about 10^9 runs. */
const LIMIT = 6;

describe("placement", () => {
  it("behaves as a set", () => {
    const block = fc.oneof(fc.nat(130), fc.constantFrom(4095, 4096, 2 ** 17, 2 ** 27, 2 ** 31, 2 ** 32 - 1));
    const steps = fc.array(fc.tuple(fc.constantFrom("add", "add", "remove", "draw"), block), {
      size: "large",
    });
    const property = fc.property(steps, (list) => {
      const [placement, model] = [createPlacement(), new Set<number>()];
      for (const [step, number] of list) {
        if (step === "add") {
          placement.add(number);
          model.add(number);
        } else if (step === "remove") expect(placement.remove(number)).toBe(model.delete(number));
        else if (model.size === 0) expect(placement.draw()).toBeUndefined();
        else expect(model.delete(placement.draw()!)).toBe(true);
        expect([placement.count, placement.has(number)]).toEqual([model.size, model.has(number)]);
      }
    });
    fc.assert(property, { seed: 2, numRuns: 40 });
  });

  it("draws every free block equally often, however they are clustered", () => {
    const cluster = Array.from({ length: 150 }, (_, index) => 4000 + index);
    const blocks = [...cluster, ...Array.from({ length: 50 }, (_, index) => index ** 2 * 1_700_000)];
    const placement = placementOf(blocks);
    const counts = new Map(blocks.map((block) => [block, 0]));
    for (let draw = 0; draw < 60_000; draw++) {
      const block = placement.draw()!;
      counts.set(block, counts.get(block)! + 1);
      placement.add(block);
    }
    expect(deviation([...counts.values()])).toBeLessThan(LIMIT);
  });

  it("empties in every order equally often", () => {
    const counts = new Map<string, number>();
    for (let round = 0; round < 12_000; round++) {
      const placement = placementOf([1, 2, 3, 4, 5]);
      const order = Array.from({ length: 5 }, () => placement.draw()).join();
      counts.set(order, (counts.get(order) ?? 0) + 1);
    }
    expect(counts.size).toBe(120);
    expect(deviation([...counts.values()])).toBeLessThan(LIMIT);
  });
});
