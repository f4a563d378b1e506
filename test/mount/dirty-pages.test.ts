/** Bytes that a program has written, but that only the kernel has so far. */

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { beforeEach, describe, expect, it } from "vitest";
import { sandbox } from "../support/cli.js";
import { mount } from "../support/mount.js";
import { needFuse, needTools } from "../support/tools.js";

const SIZE = 16 << 20;

/** Every other page, so that each takes a request. It must not fork, since any `close` writes them back. */
const DIRTY_AND_WAIT = `
import mmap, os, sys, time
file = os.open("mnt/file", os.O_RDWR | os.O_CREAT)
os.ftruncate(file, ${SIZE})
mapping = mmap.mmap(file, ${SIZE}) if sys.argv[1] == "mmap" else None
for at in range(0, ${SIZE}, 8192):
    if mapping: mapping[at] = 1
    else: os.pwrite(file, b"\\1", at)
print(flush=True)
time.sleep(60)`;

async function dirtyMount(how: "mmap" | "write") {
  const box = sandbox();
  const mounted = await mount(box, { flags: how === "write" ? ["-o", "writeback_cache"] : [] });
  const { child, outcome } = box.start("python3", ["-c", DIRTY_AND_WAIT, how]);
  const endWriter = () => (child.kill("SIGKILL"), outcome);
  box.defer(endWriter);
  await once(child.stdout, "data");
  return { box, mounted, endWriter };
}

function pagesMissingFrom(path: string): number {
  const pages = readFileSync(path).filter((byte) => byte === 1).length;
  return SIZE / 8192 - pages;
}

describe("dirty pages", () => {
  beforeEach((context) => (needFuse(context), needTools(context, "python3")));

  it.each(["mmap", "write"] as const)("from %s are durable after bsfs sync", async (how) => {
    const { box, mounted, endWriter } = await dirtyMount(how);
    const pid = await mounted.pid();
    await box.ok("sync", mounted.folder);
    process.kill(pid, "SIGKILL");
    await endWriter();
    await mounted.mount();
    expect(pagesMissingFrom(mounted.path("file"))).toBe(0);
  });

  it("are stored when a signal ends a busy mount", async () => {
    const { mounted, endWriter } = await dirtyMount("write");
    await mounted.kill("SIGTERM");
    await endWriter();
    await mounted.mount();
    expect(pagesMissingFrom(mounted.path("file"))).toBe(0);
  });

  it("from write are in a snapshot", async () => {
    const { box, mounted } = await dirtyMount("write");
    await box.ok("snapshot", "create", box.blob, "now");
    expect(pagesMissingFrom(mounted.path(".bsfs/snapshots/now/file"))).toBe(0);
  });
});
