import { randomUUID } from "node:crypto";
import { beforeEach, expect, it } from "vitest";
import { sandbox, succeeded } from "../support/cli.js";
import { failsWith, newTenant, reopen, runProgram } from "../support/library.js";
import { isMounted, unmountAtEnd } from "../support/mount.js";
import { needFuse, needRoot, needTools } from "../support/tools.js";

beforeEach((context) => needFuse(context));

it("a change on either side shows at once on the other, joined by the file's id", async (context) => {
  needTools(context, "getfattr");
  const { box, tenant } = await newTenant();
  const mount = await tenant.mount(box.folder("mnt"));
  const id = randomUUID();
  const look = `cat mnt/a mnt/.bsfs/files/${id} 2>/dev/null || true; ls mnt`;
  expect(await box.sh(look)).toBe("");
  for (const text of ["first version ", "other version ", "short "]) {
    await tenant.fs.writeFile("/a", text);
    await tenant.writeFile(id, text);
    expect(await box.sh(look)).toBe(`${text}${text}a\n`);
  }
  await tenant.fs.rename("/a", "/b");
  await tenant.deleteFile(id);
  expect(await box.sh(look)).toBe("b\n");

  const made = await box.sh("printf outside > mnt/c; getfattr --only-values -n user.bsfs.id mnt/c");
  expect(String(await tenant.readFile(made))).toBe("outside");
  expect(await tenant.fs.stat("/c")).toMatchObject({ id: made, size: 7 });
  expect(await box.json("status", mount.folder)).toMatchObject({ pid: process.pid });

  await mount[Symbol.asyncDispose]();
  expect(isMounted(mount.folder)).toBe(false);
  expect(await tenant.fs.readdir("/")).toEqual(["b", "c"]);
});

it("a mount can be ended from outside, and a busy one only by closing the tenant", async () => {
  const { box, tenant } = await newTenant();
  const folder = box.folder("mnt");
  const first = await tenant.mount(folder, { readOnly: true });
  await expect(box.sh("touch mnt/a")).rejects.toThrow("Read-only");
  await box.ok("unmount", folder);
  await first.ended;

  const second = await tenant.mount(folder);
  const { child, outcome } = box.start("sh", ["-c", "cd mnt; echo kept > a; echo in; exec sleep 60"]);
  await new Promise((resolve) => child.stdout.once("data", resolve));
  await failsWith("IN_USE", second.unmount());
  await tenant.close();
  await second.unmount();
  child.kill();
  await outcome;
  expect(isMounted(folder)).toBe(false);
  expect(await (await reopen(box)).fs.readFile("/a", "utf8")).toBe("kept\n");
});

it("a process can use its own mount synchronously, and its exit unmounts and commits", async () => {
  const box = sandbox();
  unmountAtEnd(box, box.folder("mnt"));
  const program = `
    const tenant = await Tenant.create(blob, { key });
    await tenant.fs.writeFile("/a", "mine");
    await tenant.mount("mnt");
    fs.writeFileSync("mnt/b", fs.readFileSync("mnt/a"));
    process.exit(0);`;
  await succeeded(runProgram(box, program));
  expect(isMounted(box.path("mnt"))).toBe(false);
  expect(await box.ok("cat", box.blob, "/b", ...box.keyFlags)).toBe("mine");
});

it("takes a program's capabilities away when the library replaces it", async (context) => {
  needRoot(context);
  needTools(context, "getfattr", "setfattr");
  const { box, tenant } = await newTenant();
  await tenant.mount(box.folder("mnt"));
  const names = "getfattr -m - mnt/program";
  await box.sh("echo old > mnt/program; chmod 755 mnt/program");
  await box.sh("setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 mnt/program");
  expect(await box.sh(names)).toContain("security.capability");
  await tenant.fs.writeFile("/program", "new");
  expect(await box.sh(names)).toBe("");
});
