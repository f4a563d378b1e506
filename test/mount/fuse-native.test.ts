/** The package's defects, each with the driver's answer. What both drivers share is in the mount suite. */

import * as fs from "node:fs";
import { beforeEach, describe, expect, it } from "vitest";
import { sandbox } from "../support/cli.js";
import { mount } from "../support/mount.js";
import { needFuse } from "../support/tools.js";

const flags = ["--driver", "fuse-native"];
const LATIN1_NAME = Buffer.from("caf\xe9", "latin1");

describe("the fuse-native driver", () => {
  beforeEach(needFuse);

  it("stores each time exactly, also when it is set alone, and refuses one that it could not show", async () => {
    const box = sandbox();
    const mounted = await mount(box, { flags });
    const output = await box.sh(`
      touch -d @1000 mnt/alone; touch -m -d @2000.123456789 mnt/alone; touch -a -d @3000 mnt/alone
      touch -d @4000 packed; tar c packed | tar x -C mnt
      touch -d @-1 mnt/packed 2>/dev/null || echo refused
      touch -d @1 mnt/now; touch mnt/now; [ mnt/now -nt vault.key ]
      stat -c '%X %.9Y' mnt/alone; stat -c %Y mnt/packed`);
    expect(output).toBe("refused\n3000 2000.123000000\n4000\n");
    await mounted.unmount();
    await mount(box);
    expect(fs.statSync(mounted.path("alone"), { bigint: true }).mtimeNs).toBe(2000_123_456_789n);
  });

  it("refuses names and link targets that are not UTF-8", async () => {
    const box = sandbox();
    const mounted = await mount(box);
    const path = Buffer.concat([Buffer.from(mounted.path("")), LATIN1_NAME]);
    fs.writeFileSync(path, "from the kernel driver");
    fs.symlinkSync(LATIN1_NAME, mounted.path("link"));
    await mounted.unmount();
    await mount(box, { flags });
    fs.writeFileSync(mounted.path("café"), "fine");
    expect(() => fs.writeFileSync(path, "")).toThrow("EILSEQ");
    expect(() => fs.renameSync(mounted.path("café"), path)).toThrow("EILSEQ");
    expect(() => fs.symlinkSync(LATIN1_NAME, mounted.path("new"))).toThrow("EILSEQ");
    expect(() => fs.readlinkSync(mounted.path("link"))).toThrow("EILSEQ");
    expect(fs.readdirSync(mounted.folder)).toEqual(["café", "caf\ufffd", "link"]);
  });

  it("keeps inode numbers, shows a write through every link, and hides no removed file under a name", async () => {
    const box = sandbox();
    const mounted = await mount(box, { flags });
    const [first, second] = [mounted.path("first"), mounted.path("second")];
    fs.writeFileSync(first, "a");
    fs.linkSync(first, second);
    fs.appendFileSync(first, "b");
    fs.appendFileSync(second, "c");
    const { ino } = fs.statSync(first);
    await mounted.remount();
    expect(fs.statSync(second).ino).toBe(ino);

    const descriptor = fs.openSync(first, "r");
    for (const path of [first, second]) fs.unlinkSync(path);
    expect(fs.readdirSync(mounted.folder)).toEqual([]);
    expect([fs.fstatSync(descriptor).nlink, fs.readFileSync(descriptor, "utf8")]).toEqual([0, "abc"]);
    fs.closeSync(descriptor);
    await box.ok("check", box.blob);
  });

  it("replaces an open file in one step, or not at all", async () => {
    const box = sandbox();
    const mounted = await mount(box, { flags });
    const [target, source] = [mounted.path("target"), mounted.path("source")];
    fs.writeFileSync(target, "old");
    fs.writeFileSync(source, "new");
    await box.ok("snapshot", "create", box.blob, "frozen");
    const old = fs.openSync(target, "r");
    fs.renameSync(source, target);
    expect([fs.fstatSync(old).nlink, fs.readFileSync(old, "utf8")]).toEqual([0, "old"]);
    const current = fs.openSync(target, "r");
    expect(() => fs.renameSync(mounted.path(".bsfs/snapshots/frozen/target"), target)).toThrow("EROFS");
    for (const descriptor of [old, current]) fs.closeSync(descriptor);
    await mounted.remount();
    expect([fs.readdirSync(mounted.folder), fs.readFileSync(target, "utf8")]).toEqual([["target"], "new"]);
  });

  it("loses no append that goes through another link", async () => {
    const box = sandbox();
    await mount(box, { flags });
    const script =
      "cd mnt; : >a; ln a b; exec 3>>a 4>>b; for n in 1 2; do echo a$n >&3; echo b$n >&4; done; cat a";
    expect(await box.sh(script)).toBe("a1\nb1\na2\nb2\n");
  });

  it.each(["--allow-other", "--acl"])("refuses %s, since it cannot tell who is asking", async (flag) => {
    const box = sandbox();
    const outcome = await box.bsfs(["mount", box.blob, "mnt", "--create", flag, ...flags, ...box.keyFlags]);
    expect(outcome).toMatchObject({ code: 2, stderr: expect.stringContaining("--driver kernel") });
    expect(fs.existsSync(box.blob)).toBe(false);
  });
});
