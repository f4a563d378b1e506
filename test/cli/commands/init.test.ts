import { existsSync, readFileSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { CLI_PATH, sandbox } from "../../support/cli.js";
import { until } from "../../support/mount.js";
import { converse } from "../../support/terminal.js";
import { needTools } from "../../support/tools.js";

describe("keygen", () => {
  it("writes a new key for the owner alone, and never overwrites", async () => {
    const box = sandbox();
    await box.sh("umask 0; bsfs keygen a.key; bsfs keygen b.key");
    const key = readFileSync(box.path("a.key"), "utf8");
    expect(key).toMatch(/^[0-9a-f]{64}\n$/);
    expect(key).not.toBe(readFileSync(box.path("b.key"), "utf8"));
    expect(statSync(box.path("a.key")).mode & 0o777).toBe(0o600);
    expect((await box.bsfs(["keygen", "a.key"])).code).toBe(1);
    expect(readFileSync(box.path("a.key"), "utf8")).toBe(key);
  });
});

describe("init", () => {
  it("makes a small blob for the owner alone, and prints nothing in a script", async () => {
    const box = sandbox();
    expect(await box.sh("umask 0; bsfs init vault.bsfs --key-file vault.key")).toBe("");
    const { mode, size, blocks } = statSync(box.blob);
    expect(mode & 0o777).toBe(0o600);
    expect(size).toBeLessThanOrEqual(256 << 20);
    expect(blocks * 512).toBeLessThanOrEqual(32 << 20);
  });

  it("overwrites nothing, and follows no link", async () => {
    const box = sandbox();
    writeFileSync(box.blob, "");
    symlinkSync("target", box.path("link"));
    for (const name of [box.blob, "link"]) {
      const outcome = await box.bsfs(["init", name, ...box.keyFlags]);
      expect(outcome).toMatchObject({ code: 1, stderr: expect.stringContaining("already exists") });
    }
    expect([statSync(box.blob).size, existsSync(box.path("target"))]).toEqual([0, false]);
  });

  it.each([["--prefill"], ["--block-size=3M"], ["--size=0"], ["--size=1K"], ["--cipher=rot13"]])(
    "refuses %s and leaves nothing",
    async (flag) => {
      const box = sandbox();
      expect((await box.bsfs(["init", box.blob, ...box.keyFlags, flag])).code).toBe(2);
      expect(existsSync(box.blob)).toBe(false);
    },
  );

  it("leaves nothing when it is interrupted while filling", async () => {
    const box = sandbox();
    const args = [CLI_PATH, "init", box.blob, ...box.keyFlags, "--size=2G", "--prefill"];
    const { child, outcome } = box.start(process.execPath, args);
    await until(() => existsSync(box.blob));
    child.kill("SIGINT");
    expect(await outcome).toMatchObject({ code: 1, stderr: expect.stringContaining("interrupted") });
    expect(existsSync(box.blob)).toBe(false);
  });

  it("at a terminal asks twice and shows a recovery key that opens the blob", async (context) => {
    needTools(context, "script");
    const box = sandbox();
    const init = (second: string) =>
      converse(
        box,
        ["init", box.blob],
        [
          ["New passphrase", "tangerine\r"],
          ["Repeat", `${second}\r`],
        ],
      );
    expect((await init("tangerina")).code).toBe(2);
    expect(existsSync(box.blob)).toBe(false);

    const { code, screen } = await init("tangerine");
    expect(code).toBe(0);
    expect(screen).not.toContain("tangerine");
    const [recoveryKey = ""] = /\b[0-9a-f]{64}\b/.exec(screen) ?? [];
    writeFileSync(box.keyFile, recoveryKey);
    await box.ok("ls", box.blob, ...box.keyFlags);
    for (const input of ["tangerine", recoveryKey]) {
      expect((await box.bsfs(["ls", box.blob], { input })).code).toBe(0);
    }
  });
});
