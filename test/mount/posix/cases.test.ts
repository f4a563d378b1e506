import { afterAll, describe, expect, it } from "vitest";
import { Sandbox } from "../../support/cli.js";
import { mount } from "../../support/mount.js";
import { hasTool, isRoot, needFuse, needRoot, needTools } from "../../support/tools.js";
import { python } from "./python.js";

type Need = "kernel" | "root" | "shared";

const CASES = hasTool("python3")
  ? Object.entries(JSON.parse(await python("run.py")) as Record<string, Need[]>)
  : [];

const MOUNTS = [
  { title: "the kernel driver", flags: [], takes: (needs: Need[]) => !needs.includes("shared") },
  {
    title: "the kernel driver, shared",
    flags: ["--allow-other", "--acl"],
    takes: (needs: Need[]) => needs.includes("shared"),
  },
  {
    title: "the fuse-native driver",
    flags: ["--driver", "fuse-native"],
    takes: (needs: Need[]) => !needs.includes("kernel"),
  },
];

describe.each(MOUNTS)("on $title", ({ flags, takes }) => {
  const cases = CASES.filter(([, needs]) => takes(needs));
  const runnable = cases.filter(([, needs]) => isRoot || !needs.includes("root")).map(([name]) => name);
  const box = new Sandbox();
  afterAll(() => box.dispose());

  // The cases share one mount and one interpreter, each of which takes longer to start than they take to run.
  let outcomes: Promise<Record<string, string>> | undefined;
  async function runAll(): Promise<Record<string, string>> {
    const mounted = await mount(box, { flags });
    const failures = JSON.parse(await python("run.py", mounted.folder, ...runnable));
    await mounted.unmount();
    return failures;
  }

  for (const [name, needs] of cases) {
    it(name, async (context) => {
      needFuse(context);
      if (needs.includes("root")) needRoot(context);
      expect((await (outcomes ??= runAll()))[name]).toBe("");
    });
  }

  it("the blob is sound afterwards", async (context) => {
    needFuse(context);
    needTools(context, "python3");
    if (runnable.length === 0) needRoot(context);
    await (outcomes ??= runAll());
    expect(await box.json("check", box.blob, ...box.keyFlags)).toMatchObject({ clean: true });
  });
});
