import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { constants } from "node:os";
import { beforeEach, describe, expect, it, onTestFinished, vi } from "vitest";
import { COMMANDS } from "../../src/cli/commands/index.js";
import { runCommandLine } from "../../src/cli/parser.js";
import { sandbox, type Sandbox } from "../support/cli.js";
import { mount } from "../support/mount.js";
import { needFuse, needTools } from "../support/tools.js";

interface Listed {
  name: string;
  createdAt: string;
  exclusiveBytes: number;
}

const MIB = 1 << 20;

const list = (box: Sandbox): Promise<Listed[]> => box.json("snapshot", "list", box.blob, ...box.keyFlags);

describe("snapshots of a mounted blob", () => {
  beforeEach(needFuse);

  it("number 200, each browsable as it was, before and after a remount", async () => {
    const box = sandbox();
    const mounted = await mount(box);
    // The commands run in this process, which spares 200 starts of Node.
    vi.stubEnv("XDG_STATE_HOME", box.env.XDG_STATE_HOME);
    onTestFinished(() => void vi.unstubAllEnvs());
    const names = Array.from({ length: 200 }, (_, number) => String(number).padStart(3, "0"));
    for (const name of names) {
      writeFileSync(mounted.path("note"), `version ${name}`);
      await runCommandLine(COMMANDS, ["snapshot", "create", box.blob, name]);
    }
    await box.ok("snapshot", "delete", box.blob, "007", "--yes");
    const kept = names.filter((name) => name !== "007");
    expect(readdirSync(mounted.path(".bsfs/snapshots"))).toEqual(kept);
    await mounted.remount();
    expect((await list(box)).map(({ name }) => name)).toEqual(kept);
    for (const name of kept) {
      expect(readFileSync(mounted.path(".bsfs/snapshots", name, "note"), "utf8")).toBe(`version ${name}`);
    }
    expect(() => writeFileSync(mounted.path(".bsfs/snapshots/000/note"), "")).toThrow("EROFS");
    await box.ok("check", box.blob);
  });

  it("count toward the quota, say what they would free, and can be deleted when it is reached", async () => {
    const box = sandbox();
    const mounted = await mount(box, { flags: ["--quota", "24M"] });
    writeFileSync(mounted.path("big"), randomBytes(16 * MIB));
    await box.ok("snapshot", "create", box.blob, "full");
    rmSync(mounted.path("big"));
    expect(() => writeFileSync(mounted.path("next"), randomBytes(16 * MIB))).toThrow(
      expect.objectContaining({ errno: -constants.errno.EDQUOT }),
    );
    const [{ exclusiveBytes, createdAt }] = (await list(box)) as [Listed];
    expect(Math.round(exclusiveBytes / MIB)).toBe(16);
    expect(Date.now() - Date.parse(createdAt)).toBeLessThan(120_000);
    expect(await box.ok("snapshot", "list", box.blob)).toMatch(
      /^NAME.*\nfull +\d{4}-\d\d-\d\d [\d:]{8} +16\.\d MiB\n$/,
    );
    await box.ok("snapshot", "delete", box.blob, "full", "--yes");
    writeFileSync(mounted.path("next"), randomBytes(16 * MIB));
  });

  it("can be mounted, and restored once the blob is unmounted", async () => {
    const box = sandbox();
    const mounted = await mount(box);
    const restore = ["snapshot", "restore", box.blob, "monday", ...box.keyFlags];
    writeFileSync(mounted.path("note"), "old");
    await box.ok("snapshot", "create", box.blob, "monday");
    await box.sh("echo new > mnt/note; touch mnt/extra");
    expect(await box.bsfs([...restore, "--yes"])).toMatchObject({
      code: 11,
      stderr: expect.stringContaining("unmount"),
    });
    await mounted.unmount();

    const past = await mount(box, { flags: ["--snapshot", "monday"] });
    expect(readFileSync(past.path("note"), "utf8")).toBe("old");
    expect(() => writeFileSync(past.path("note"), "")).toThrow("EROFS");
    expect(await box.json("status", "mnt")).toMatchObject({ snapshot: "monday", readOnly: true });
    await box.ok("check", box.blob);
    await past.unmount();

    expect(await box.bsfs(restore)).toMatchObject({ code: 2, stderr: expect.stringContaining("--yes") });
    expect(await box.ok("cat", box.blob, "/note", ...box.keyFlags)).toBe("new\n");
    await box.ok(...restore, "--yes");
    await mounted.mount();
    expect(readdirSync(mounted.folder)).toEqual(["note"]);
    expect(readFileSync(mounted.path("note"), "utf8")).toBe("old");
    await box.ok("check", box.blob);
  });
});

describe("snapshots of an unmounted blob", () => {
  it("need a name that is new and fit for a folder, and are deleted only on a yes", async (context) => {
    needTools(context, "script");
    const box = sandbox();
    const command = (verb: string, name: string): string[] => [
      "snapshot",
      verb,
      box.blob,
      name,
      ...box.keyFlags,
    ];
    await box.init();
    await box.ok(...command("create", "a b"));
    expect(await box.bsfs(command("create", "a b"))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("exists"),
    });
    expect((await box.bsfs(command("create", "a/b"))).code).toBe(2);
    expect((await box.bsfs(command("delete", "typo"))).stderr).toContain('no snapshot "typo"');
    expect((await box.atTerminal(command("delete", "a b"), { input: "\n" })).code).toBe(1);
    expect(await list(box)).toMatchObject([{ name: "a b" }]);
    expect((await box.atTerminal(command("delete", "a b"), { input: "y\n" })).code).toBe(0);
    expect(await list(box)).toEqual([]);
  });
});
