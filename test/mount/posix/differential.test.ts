import { describe, expect, it } from "vitest";
import { sandbox } from "../../support/cli.js";
import { mount } from "../../support/mount.js";
import { needFuse, needTools } from "../../support/tools.js";
import { python } from "./python.js";

const SEED = process.env.BSFS_SEED ?? "1";
const ROUNDS = 3;
const CALLS_PER_ROUND = 1500;

describe.each([
  { driver: "kernel", flags: [] },
  { driver: "kernel", flags: ["-o", "writeback_cache"] },
  { driver: "fuse-native", flags: [] },
])("the $driver driver $flags", ({ driver, flags }) => {
  it("answers random system calls as a plain folder does, across remounts", async (context) => {
    needFuse(context);
    needTools(context, "python3");
    const box = sandbox();
    await box.init("--block-size", "256K");
    const mounted = await mount(box, { flags: ["--driver", driver, ...flags] });
    const folders = [box.folder("mnt/tree"), box.folder("plain")];
    // The round after the last makes no calls, and only compares the trees.
    for (let round = 0; round <= ROUNDS; round++) {
      if (round > 0) await mounted.remount();
      const calls = round < ROUNDS ? CALLS_PER_ROUND : 0;
      const successes = await python(
        "differential.py",
        ...folders,
        `${SEED}/${round}`,
        String(calls),
        driver,
      );
      expect(Number(successes), `BSFS_SEED=${SEED}`).toBeGreaterThanOrEqual(calls / 10);
    }
    await mounted.unmount();
    expect(await box.json("check", box.blob, ...box.keyFlags), `BSFS_SEED=${SEED}`).toMatchObject({
      clean: true,
    });
  });
});
