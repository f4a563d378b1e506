import * as fs from "node:fs";
import { beforeEach, describe, expect, it } from "vitest";
import { sandbox } from "../../support/cli.js";
import { DRIVERS, mount } from "../../support/mount.js";
import { needFuse, needTools } from "../../support/tools.js";

const MIB = 2 ** 20;

beforeEach((context) => needFuse(context));

describe.each(DRIVERS)(".bsfs on the %s driver", (driver) => {
  const flags = ["--driver", driver];

  it("is unlisted, cannot be changed, and gives a file by its id for as long as it lives", async (context) => {
    needTools(context, "getfattr");
    const box = sandbox();
    const mounted = await mount(box, { flags });
    fs.writeFileSync(mounted.path("file"), "data");
    const id = await box.sh("getfattr --only-values -n user.bsfs.id mnt/file");

    expect(fs.readdirSync(mounted.folder)).toEqual(["file"]);
    expect(await box.sh("getfattr -d mnt/file")).toBe("");
    expect(fs.readdirSync(mounted.path(".bsfs"))).toEqual(["files", "snapshots"]);
    expect(fs.statSync(mounted.path(".bsfs/files")).mode).toBe(0o40700);
    expect(fs.readdirSync(mounted.path(".bsfs/files"))).toEqual([id]);
    expect(fs.readFileSync(mounted.path(".bsfs/files", id), "utf8")).toBe("data");
    expect(() => fs.renameSync(mounted.path(".bsfs"), mounted.path("moved"))).toThrow(/EPERM|EACCES/);
    expect(() => fs.unlinkSync(mounted.path(".bsfs/files", id))).toThrow(/EPERM/);

    fs.unlinkSync(mounted.path("file"));
    expect(fs.readdirSync(mounted.path(".bsfs/files"))).toEqual([]);
    expect(fs.existsSync(mounted.path(".bsfs/files", id))).toBe(false);
  });

  it("shows a snapshot at once, read-only and apart from the live files", async () => {
    const box = sandbox();
    const mounted = await mount(box, { flags });
    const [live, kept] = [mounted.path("file"), mounted.path(".bsfs/snapshots/then/file")];
    for (const text of ["first", "second"]) {
      expect(fs.readdirSync(mounted.path(".bsfs/snapshots"))).toEqual([]);
      expect(fs.existsSync(kept)).toBe(false);
      fs.writeFileSync(live, text);
      await box.ok("snapshot", "create", box.blob, "then");
      fs.writeFileSync(live, "later");

      expect(fs.readdirSync(mounted.path(".bsfs/snapshots"))).toEqual(["then"]);
      expect([fs.readFileSync(kept, "utf8"), fs.readFileSync(live, "utf8")]).toEqual([text, "later"]);
      expect(fs.statSync(kept).ino).not.toBe(fs.statSync(live).ino);
      expect(() => fs.appendFileSync(kept, "x")).toThrow(/EROFS/);
      expect(() => fs.unlinkSync(kept)).toThrow(/EROFS/);
      expect(() => fs.linkSync(kept, mounted.path("link"))).toThrow(/EXDEV/);
      await box.ok("snapshot", "delete", box.blob, "then", "--yes");
    }
  });
});

it("cp takes next to no space, also out of a snapshot, and leaves the copies independent", async () => {
  const box = sandbox();
  const mounted = await mount(box);
  const used = async (): Promise<number> => {
    await box.ok("sync", mounted.folder);
    const { blocks, bfree, bsize } = fs.statfsSync(mounted.folder);
    return (blocks - bfree) * bsize;
  };
  await box.sh("head -c 64M /dev/urandom > original && cp original mnt/file");
  await box.ok("snapshot", "create", box.blob, "then");
  const before = await used();
  await box.sh("cp mnt/file mnt/copy && cp mnt/.bsfs/snapshots/then/file mnt/restored");
  expect((await used()) - before).toBeLessThan(0.01 * 64 * MIB);

  await box.sh("printf changed | dd of=mnt/file bs=1 seek=5000 conv=notrunc && truncate -s 1M mnt/file");
  await box.ok("snapshot", "delete", box.blob, "then", "--yes");
  await mounted.remount();
  await box.sh("cmp original mnt/copy && cmp original mnt/restored");
  expect(fs.readFileSync(mounted.path("file")).toString("latin1", 5000, 5007)).toBe("changed");
});
