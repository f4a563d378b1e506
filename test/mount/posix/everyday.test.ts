import { fileURLToPath } from "node:url";
import { describe, expect, it } from "vitest";
import { sandbox, shellQuote } from "../../support/cli.js";
import { DRIVERS, mount } from "../../support/mount.js";
import { needFuse, needRoot, needTools } from "../../support/tools.js";

const SOURCES = shellQuote(fileURLToPath(new URL("../../../src", import.meta.url)));
const GIT = "git -c user.name=Test -c user.email=test@example.com";

describe.each(DRIVERS)("everyday tools on the %s driver", (driver) => {
  it("leave trees, a git repository and a large file that compare equal after a remount", async (context) => {
    needFuse(context);
    needTools(context, "git", "rsync");
    const box = sandbox();
    const mounted = await mount(box, { flags: ["--driver", driver] });
    const listing = (folder: string): Promise<string> =>
      box.sh(`cd ${folder} && find . -printf '%p %y %m %n %U %Ts %l\\n' | sort`);
    await box.sh(`
      cp -r ${SOURCES} tree && head -c 40M /dev/urandom > large
      echo unmistakable-content > tree/unmistakable-name
      ln tree/unmistakable-name tree/hard && ln -s hard tree/soft && chmod 640 tree/hard
      find tree -exec touch -hd 2001-02-03 {} +
      cp -a tree origin && git -C origin init -q && git -C origin add . && ${GIT} -C origin commit -qm first
      cp -a tree mnt/by-cp && rsync -aH tree/ mnt/by-rsync && mkdir mnt/by-tar && tar cC tree . | tar xpC mnt/by-tar
      cp large mnt/ && git clone -q origin mnt/clone
      cd mnt/clone && echo more >> hard && ${GIT} commit -qam second && git gc -q`);
    await mounted.remount();

    for (const copy of ["by-cp", "by-rsync", "by-tar"]) {
      expect(await listing(`mnt/${copy}`)).toBe(await listing("tree"));
      await box.sh(`diff -r tree mnt/${copy}`);
    }
    await box.sh("cmp large mnt/large && git -C mnt/clone fsck --strict");
    expect(await box.sh("cd mnt/clone && git status --short && git log --format=%s")).toBe("second\nfirst\n");
    await mounted.unmount();
    expect(await box.sh("grep -zc unmistakable vault.bsfs || true")).toBe("0\n");
  });

  it("never have an fsync succeed once the disk has failed", async (context) => {
    needFuse(context);
    needRoot(context);
    needTools(context, "prlimit");
    const box = sandbox();
    const mounted = await mount(box, { flags: ["--driver", driver] });
    await box.sh(`prlimit --pid ${await mounted.pid()} --fsize=1000; echo lost > mnt/note`);
    const outcomes = await box.sh("for try in 1 2; do sync mnt/note && echo synced || echo failed; done");
    expect(outcomes).toBe("failed\nfailed\n");
  });

  it("change nothing in the blob when they only read", async (context) => {
    needFuse(context);
    const box = sandbox();
    await box.init("--block-size", "64K");
    const mounted = await mount(box, { flags: ["--driver", driver] });
    await box.sh(`cp -r ${SOURCES} mnt/tree`);
    await mounted.unmount();
    const before = await box.sh("sha256sum vault.bsfs");
    await mounted.mount();
    await box.sh("tar c mnt | wc -c && ls -lR mnt && df mnt && sync mnt/tree");
    await mounted.unmount();
    expect(await box.sh("sha256sum vault.bsfs")).toBe(before);
  });
});
