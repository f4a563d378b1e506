import { randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { Store, Tenant } from "bsfs";
import { describe, expect, it } from "vitest";
import { CLI_PATH, sandbox } from "../support/cli.js";
import { closeAtEnd, failsWith, librarySandbox, MiB } from "../support/library.js";
import { mount } from "../support/mount.js";
import { needFuse, needRoot, needTools } from "../support/tools.js";
import { admin, imageSpec, newImage, POOL } from "./cluster.js";

const ONE_LINE = /^bsfs: [^\n]*\n$/;

describe("a blob on the cluster", () => {
  it("mounts, keeps a tree over a remount, and shows the cluster no name or content", async (context) => {
    needFuse(context);
    const [box, blob] = [sandbox(), newImage()];
    const mounted = await mount(box, { blob });
    await box.sh(`
      mkdir -p tree/deep; head -c 20M /dev/urandom >tree/large
      for n in $(seq 200); do echo "telltale content $n" >tree/deep/telltale-name-$n; done
      cp -a tree mnt/`);
    await box.ok("snapshot", "create", blob, "first");
    await mounted.remount();
    await box.sh("diff -r tree mnt/tree; rm -r mnt/tree; diff -r tree mnt/.bsfs/snapshots/first/tree");
    await mounted.unmount();
    await box.ok("check", blob, ...box.keyFlags);
    await admin("rbd", "export", imageSpec(blob), box.path("exported"));
    expect(readFileSync(box.path("exported")).includes("telltale")).toBe(false);
    await box.ok("check", "exported", ...box.keyFlags);
  });

  it("works with the commands that need no mount", async () => {
    const [box, blob] = [sandbox(), newImage()];
    const output = await box.sh(`
      key="--key-file vault.key"; head -c 5M /dev/urandom >data
      bsfs init ${blob} $key >/dev/null
      bsfs put ${blob} data /kept $key; bsfs put ${blob} data /dropped $key; bsfs rm ${blob} /dropped $key --yes
      { bsfs set ${blob} --quota 1G $key; bsfs gc ${blob} $key; bsfs rekey ${blob} $key; bsfs info ${blob}; } >/dev/null
      bsfs get ${blob} /kept back $key; cmp data back
      bsfs check ${blob} $key >/dev/null
      bsfs ls ${blob} $key`);
    expect(output.trim().split("\n")).toEqual([expect.stringContaining("kept")]);
    await box.ok("wipe", blob, "--yes");
    expect((await box.bsfs(["ls", blob, ...box.keyFlags])).code).toBe(12);
  });

  it("is copied there and back without a key, with its holes, but not while in use", async () => {
    const [box, blob, id, data] = [librarySandbox(), newImage(), randomUUID(), randomBytes(9 * MiB)];
    const original = await Tenant.create(box.blob, { key: box.key });
    await original.writeFile(id, data).finally(() => original.close());
    await box.ok("copy", box.blob, blob);
    await box.ok("copy", blob, "back");
    await box.sh("cmp vault.bsfs back");
    expect(statSync(box.path("back")).blocks * 512).toBeLessThan(statSync(box.blob).size / 2);
    const extents: { length: number }[] = JSON.parse(
      await admin("rbd", "diff", imageSpec(blob), "--format=json"),
    );
    expect(extents.reduce((sum, { length }) => sum + length, 0)).toBeLessThan(statSync(box.blob).size / 2);

    const copy = closeAtEnd(box, await Tenant.open(blob, { key: box.key }));
    expect(data.equals(await copy.readFile(id))).toBe(true);
    expect(await box.bsfs(["copy", blob, "again"])).toMatchObject({
      code: 11,
      stderr: expect.stringMatching(ONE_LINE),
    });
    expect((await box.bsfs(["copy", box.blob, blob])).code).toBe(1);
  });

  it("is taken over through the library, which fails the first tenant's callers", async () => {
    const [box, blob, id] = [librarySandbox(), newImage(), randomUUID()];
    const first = await Tenant.create(blob, { key: box.key });
    box.defer(() => first.close().catch(() => undefined));
    await first.writeFile(id, Buffer.from("first"));
    await failsWith("IN_USE", Tenant.open(blob, { key: box.key }));
    const second = closeAtEnd(box, await Tenant.open(blob, { key: box.key, takeOver: true }));
    await expect(first.writeFile(id, Buffer.from("stale"))).rejects.toThrow(/took the blob over/);
    expect(String(await second.readFile(id))).toBe("first");
  });

  it("is not taken over with a wrong secret", async (context) => {
    needFuse(context);
    const [box, blob, id] = [librarySandbox(), newImage(), randomUUID()];
    const holder = closeAtEnd(box, await Tenant.create(blob, { key: box.key }));
    writeFileSync(box.path("wrong.key"), randomBytes(32), { mode: 0o600 });
    for (const command of [
      ["mount", blob, box.folder("mnt")],
      ["gc", blob],
      ["rekey", blob],
    ]) {
      expect((await box.bsfs([...command, "--take-over", "--key-file", "wrong.key"])).code).toBe(12);
    }
    await failsWith("WRONG_KEY", Tenant.open(blob, { key: randomBytes(32), takeOver: true }));
    await holder.writeFile(id, Buffer.from("still the writer"));
  });
});

describe("a pool as a store", () => {
  it("holds tenants for the commands and the library alike", async () => {
    const [box, location, id] = [librarySandbox(), `rbd:${POOL}`, randomUUID()];
    const master = ["--master-key-file", box.keyFile];
    await box.ok("tenant", "create", location, "acme", ...master);
    const store = closeAtEnd(box, await Store.open(location, { masterKey: box.key }));
    const tenant = await store.createTenant("globex");
    await tenant.writeFile(id, Buffer.from("hello")).finally(() => tenant.close());
    expect(await box.ok("tenant", "list", location)).toBe("acme\nglobex\n");
    writeFileSync(box.path("globex.key"), await box.ok("tenant", "key", location, "globex", ...master));
    const path = `/.bsfs/files/${id}`;
    expect(await box.ok("cat", `${location}/globex.bsfs`, path, "--key-file", "globex.key")).toBe("hello");
    await box.ok("tenant", "remove", location, "globex", "--yes", ...master);
    await store.removeTenant("acme");
    expect(await store.listTenants()).toEqual([]);
  });
});

describe("one line says what is wrong with", () => {
  const refusal = (code: number, message: RegExp): object => ({
    code,
    stderr: expect.toSatisfy((text: string) => ONE_LINE.test(text) && message.test(text)),
  });

  it("a missing image, and one that is no blob", async () => {
    const [box, blob] = [sandbox(), newImage()];
    expect(await box.bsfs(["info", blob])).toMatchObject(refusal(10, /no blob at/));
    await admin("rbd", "create", imageSpec(blob), "--size", "4M");
    expect(await box.bsfs(["mount", blob, box.folder("mnt"), "--create", ...box.keyFlags])).toMatchObject(
      refusal(10, /not a BSFS blob/),
    );
    expect(await admin("rbd", "diff", imageSpec(blob), "--format=json")).toMatch(/^\[\]/);
  });

  it("the configuration, the keyring or the client's rights", async () => {
    const box = sandbox();
    const info = (env: NodeJS.ProcessEnv): Promise<unknown> => box.bsfs(["info", newImage()], { env });
    expect(await info({ CEPH_CONF: box.path("absent") })).toMatchObject(refusal(1, /configuration .*absent/));
    expect(await info({ CEPH_ARGS: `--keyring ${box.path("absent")}` })).toMatchObject(refusal(1, /keyring/));
    await admin("ceph", "auth", "get-or-create", "client.weak", "mon", "profile rbd", "-o", box.path("weak"));
    expect(await info({ CEPH_ARGS: `--id weak --keyring ${box.path("weak")}` })).toMatchObject(
      refusal(1, /profile rbd/),
    );
  });

  it("a monitor that does not answer", async () => {
    const box = sandbox();
    const silent = createServer((socket) => socket.destroy()).listen(0, "127.0.0.1");
    box.defer(() => silent.close());
    await once(silent, "listening");
    const monitor = `v2:127.0.0.1:${(silent.address() as AddressInfo).port}`;
    const env = { CEPH_ARGS: `--mon-host [${monitor}] --client-mount-timeout 1` };
    expect(await box.bsfs(["info", newImage()], { env })).toMatchObject(refusal(1, /timed out/));
  });

  it("a machine without librbd, where files still work", async (context) => {
    needRoot(context);
    needTools(context, "unshare", "ldconfig");
    const box = sandbox();
    const hide = `mount --bind /dev/null "$(ldconfig -p | awk '/librbd.so.1 / { print $NF }')" && exec "$@"`;
    const without = (...args: string[]): Promise<unknown> =>
      box.start("unshare", ["--mount", "sh", "-c", hide, "sh", process.execPath, CLI_PATH, ...args]).outcome;
    expect(await without("info", newImage())).toMatchObject(refusal(1, /install the package librbd1/));
    expect(await without("init", box.blob, ...box.keyFlags)).toMatchObject({ code: 0 });
  });
});
