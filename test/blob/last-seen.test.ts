import { spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { Anchor } from "../../src/blob/anchor.js";
import { lastSeenPath } from "../../src/blob/last-seen.js";
import {
  commitEach,
  newBlob,
  newKey,
  tryOpen,
  useTemporaryStateFolder,
} from "../support/system-area-device.js";

useTemporaryStateFolder();

const secret = newKey();

/** A blob at generation 3, and a copy from generation 1 that lies elsewhere. */
async function history() {
  const live = await newBlob({ secret });
  const backup = live.copy();
  await commitEach(live, secret, "second", "third");
  return { live, backup, here: live.location };
}

describe("a blob that was put back", () => {
  it("is refused, with the remedy, until that is allowed for writing once", async () => {
    const { backup, here } = await history();
    const restored = backup.copy(here);
    const refusal = { code: "ROLLED_BACK", message: expect.stringContaining("--allow-rollback") };
    await expect(Anchor.open(restored, secret)).rejects.toMatchObject(refusal);
    expect(await tryOpen(restored, secret, { allowRollback: true, readOnly: true })).toBe("first");
    expect(await tryOpen(restored, secret)).toBe("ROLLED_BACK");
    expect(await tryOpen(restored, secret, { allowRollback: true })).toBe("first");
    expect(await tryOpen(restored, secret)).toBe("first");
    expect(restored.writes).toBe(0);
  });

  it("just opens at another place, as does a new blob at the old one", async () => {
    const { backup, here } = await history();
    expect(await tryOpen(backup, secret)).toBe("first");
    expect(await tryOpen((await newBlob({ secret })).copy(here), secret)).toBe("first");
  });

  it("is still refused after a wrong key was tried on another blob there", async () => {
    const { backup, here } = await history();
    expect(await tryOpen((await newBlob({ secret: newKey() })).copy(here), secret)).toBe("WRONG_KEY");
    expect(await tryOpen(backup.copy(here), secret)).toBe("ROLLED_BACK");
  });
});

describe("a blob that went on elsewhere", () => {
  it.each([2, 3, 6])("from an older state is a fork, also after %i openings", async (openings) => {
    const { backup, here } = await history();
    for (let i = 0; i < openings; i++) await commitEach(backup, secret, "fork");
    expect(await tryOpen(backup.copy(here), secret)).toBe("ROLLED_BACK");
  });

  it.each([1, 5, 6, 9])("from the last state is accepted after %i openings", async (openings) => {
    const { live, here } = await history();
    const travelled = live.copy();
    for (let i = 0; i < openings; i++) await commitEach(travelled, secret, "on", "onward");
    expect(await tryOpen(travelled.copy(here), secret)).toBe("onward");
  });
});

describe("the state file", () => {
  it("is the owner's alone, and does not move when a commit fails", async () => {
    const { live, here } = await history();
    const before = readFileSync(lastSeenPath(here));
    const anchor = await Anchor.open(live, secret);
    live.failSyncs = true;
    await expect(anchor.commit(Buffer.from("lost"))).rejects.toThrow();
    anchor.close();
    expect(readFileSync(lastSeenPath(here))).toEqual(before);
    expect(statSync(lastSeenPath(here)).mode & 0o777).toBe(0o600);
  });

  it.each<[string, (path: string) => unknown]>([
    ["missing", (path) => rmSync(path)],
    ["cut short", (path) => truncateSync(path, 30)],
    ["garbage", (path) => writeFileSync(path, randomBytes(5000))],
    ["a folder", (path) => (rmSync(path), mkdirSync(path))],
    ["a FIFO", (path) => (rmSync(path), spawnSync("mkfifo", [path]))],
  ])("locks nobody out when it is %s", async (_, spoil) => {
    const { backup, here } = await history();
    spoil(lastSeenPath(here));
    const restored = backup.copy(here);
    await commitEach(restored, secret, "on");
    expect(await tryOpen(restored, secret)).toBe("on");
  });
});
