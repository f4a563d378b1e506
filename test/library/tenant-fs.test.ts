import { randomBytes } from "node:crypto";
import * as hostFs from "node:fs/promises";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import type { TenantFs } from "bsfs";
import { expect, it } from "vitest";
import { failsWith, MiB, newTenant } from "../support/library.js";

type Step = (fs: TenantFs, at: (path: string) => string) => Promise<unknown>;

const describeStat = (stat: Awaited<ReturnType<TenantFs["stat"]>>): unknown => ({
  kind: [stat.isFile(), stat.isDirectory(), stat.isSymbolicLink()],
  size: stat.isDirectory() ? undefined : stat.size,
  nlink: stat.isDirectory() ? undefined : stat.nlink,
});

const STEPS: Step[] = [
  (fs, at) => fs.mkdir(at("/a/b")),
  (fs, at) => fs.mkdir(at("/a/b/c"), { recursive: true }).then(() => undefined),
  (fs, at) => fs.mkdir(at("/a/b/"), { recursive: true }),
  (fs, at) => fs.mkdir(at("/a")),
  (fs, at) => fs.writeFile(at("/a/f"), "6869", "hex"),
  (fs, at) => fs.mkdir(at("/a/f"), { recursive: true }),
  (fs, at) => fs.mkdir(at("/a/f/g"), { recursive: true }),
  (fs, at) => fs.writeFile(at("/a"), ""),
  (fs, at) => fs.writeFile(at("/missing/f"), ""),
  (fs, at) => fs.writeFile(at(`/${"n".repeat(256)}`), ""),
  (fs, at) => fs.appendFile(at("/a/f"), " there"),
  (fs, at) => fs.appendFile(at("/a/new"), ""),
  (fs, at) => fs.link(at("/a/f"), at("/hard")),
  (fs, at) => fs.symlink("a/b/../f", at("/soft")),
  (fs, at) => fs.readFile(at("/soft"), "utf8"),
  (fs, at) => fs.writeFile(at("/soft"), "through the link"),
  (fs, at) => fs.readFile(at("/hard")),
  (fs, at) => fs.readlink(at("/soft")),
  (fs, at) => fs.readlink(at("/hard")),
  (fs, at) => fs.stat(at("/soft")).then(describeStat),
  (fs, at) => fs.lstat(at("/soft")).then(describeStat),
  (fs, at) => fs.readFile(at("/a")),
  (fs, at) => fs.readFile(at("/hard/")),
  (fs, at) => fs.symlink("loop", at("/loop")),
  (fs, at) => fs.stat(at("/loop")),
  (fs, at) => fs.chmod(at("/hard"), 0o640),
  (fs, at) => fs.copyFile(at("/hard"), at("/copy")),
  (fs, at) => fs.truncate(at("/hard"), 3),
  (fs, at) => Promise.all([fs.readFile(at("/copy")), fs.readFile(at("/a/f"))]),
  (fs, at) => fs.utimes(at("/copy"), 1.5, new Date(1e12 + 250)),
  (fs, at) => fs.stat(at("/copy")).then(({ mode, atimeMs, mtime }) => [mode, atimeMs, mtime]),
  (fs, at) => fs.rename(at("/copy"), at("/a")),
  (fs, at) => fs.rename(at("/a"), at("/a/b/inside")),
  (fs, at) => fs.rename(at("/copy"), at("/a/new")),
  (fs, at) =>
    fs.readdir(at("/a"), { withFileTypes: true }).then((all) => all.map((e) => [e.name, e.isFile()]).sort()),
  (fs, at) => fs.readdir(at("/hard")),
  (fs, at) => fs.rmdir(at("/a")),
  (fs, at) => fs.unlink(at("/a")),
  (fs, at) => fs.rm(at("/nothing")),
  (fs, at) => fs.rm(at("/no/thing"), { force: true }),
  (fs, at) => fs.rm(at("/a"), { recursive: true }),
  (fs, at) => fs.readdir(at("/")).then((names) => names.sort()),
];

it("gives the results and the error codes of node:fs/promises", async () => {
  const { box, tenant } = await newTenant();
  const host = box.folder("host");
  const settle = (outcome: Promise<unknown>): Promise<unknown> => outcome.catch(({ code }) => ({ code }));
  for (const step of STEPS) {
    const expected = await settle(step(hostFs as unknown as TenantFs, (path) => host + path));
    expect(await settle(step(tenant.fs, (path) => path)), step.toString()).toEqual(expected);
  }
});

it("keeps names of any bytes apart, and no path leads out of the blob or removes its root", async () => {
  const { fs } = (await newTenant()).tenant;
  const names = [Buffer.from("caf\xe8", "latin1"), Buffer.from("caf\xe9", "latin1")];
  for (const name of names) await fs.writeFile(name, name);
  expect(await fs.readdir("/../..", { encoding: "buffer" })).toEqual(names);
  await fs.symlink("/etc/passwd", "/link");
  await expect(fs.readFile("/link")).rejects.toThrow('"/link": no such file');
  await failsWith("EINVAL", fs.rm("/", { recursive: true }));
  await failsWith("EPERM", fs.rm("/.bsfs", { recursive: true }));
  await failsWith("INVALID_ARGUMENT", fs.writeFile(names[0]!, "more", { flag: "a" } as never));
  expect(await fs.readFile(names[0]!)).toEqual(names[0]);
});

it("streams, appends and copies large files, which keep their id and cost no space to copy", async () => {
  const { tenant } = await newTenant();
  const [head, tail] = [randomBytes(4 * MiB), randomBytes(2 * MiB + 1)];
  await tenant.fs.writeFile("/big", "small", { mode: 0o600 });
  const { id } = await tenant.fs.stat("/big");
  await pipeline([head], tenant.fs.createWriteStream("/big"));
  await tenant.fs.appendFile("/big", tail);
  await tenant.fs.chown("/big", 1234, -1);
  expect(await tenant.fs.stat("/big")).toMatchObject({ id, mode: 0o100600, uid: 1234 });
  expect((await tenant.readFile(id)).equals(Buffer.concat([head, tail]))).toBe(true);
  const { usedBytes } = await tenant.space();
  await tenant.fs.copyFile("/big", "/copy");
  expect((await tenant.space()).usedBytes).toBeLessThan(usedBytes + MiB);
  expect((await buffer(tenant.fs.createReadStream("/copy", { start: head.length }))).equals(tail)).toBe(true);
});
