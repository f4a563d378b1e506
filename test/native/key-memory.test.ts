import { describe, expect, it } from "vitest";
import { succeeded } from "../support/cli.js";
import { isRoot, needTools } from "../support/tools.js";
import { runScript } from "./support.js";

const HELPERS = `
  const fs = await import("node:fs");
  const lockedKiB = () => parseInt(/VmLck:(.*)/.exec(fs.readFileSync("/proc/self/status", "utf8"))[1]);
  const work = (keyring, runs) => {
    const [sealed, plain] = [Buffer.alloc(17), Buffer.alloc(1)];
    for (let block = 0; block < runs; block++) {
      const run = keyring.startRun(1, block, block, 1);
      run.seal(Buffer.of(7), sealed, 0);
      run.close();
      const id = { epoch: 1, partition: block, block, cipher: 1, salt: run.salt };
      if (!keyring.openUnitsNow(id, 0, sealed, 0, plain) || plain[0] !== 7) throw new Error("wrong data");
    }
  };`;

async function report<T>(script: string, lockLimit?: number): Promise<T> {
  // Root would pass the limit by.
  const unprivileged = isRoot ? ["setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock"] : [];
  const wrapper = lockLimit === undefined ? [] : ["prlimit", `--memlock=${lockLimit}`, ...unprivileged];
  return JSON.parse(await succeeded(runScript(HELPERS + script, { wrapper })));
}

describe("keys", () => {
  it("lie in locked pages that no core dump holds, and are zeros after close", async () => {
    const seen = await report(`
      const { createDecipheriv } = await import("node:crypto");
      const keyring = createKeyring(Buffer.alloc(16));
      const wrapped = keyring.wrap(Buffer.alloc(32), Buffer.alloc(0));
      const key = createDecipheriv("aes-256-gcm", Buffer.alloc(32), wrapped.subarray(0, 12)).update(wrapped.subarray(12, 44));
      work(keyring, 100);
      const maps = fs.readFileSync("/proc/self/smaps", "utf8").split(/^(?=[0-9a-f]+-)/m).filter((map) => /VmFlags:.* lo /.test(map));
      const memory = fs.openSync("/proc/self/mem", "r");
      const lockedBytes = () => Buffer.concat(maps.map((map) => {
        const [start, end] = map.split(/[- ]/, 2).map((address) => BigInt("0x" + address));
        const bytes = Buffer.alloc(Number(end - start));
        fs.readSync(memory, bytes, 0, bytes.length, start);
        return bytes;
      }));
      const held = lockedBytes().includes(key);
      keyring.close();
      const undumped = maps.every((map) => /VmFlags:.* dd /.test(map));
      console.log(JSON.stringify({ held, undumped, wiped: lockedBytes().every((byte) => byte === 0) }));`);
    expect(seen).toEqual({ held: true, undumped: true, wiped: true });
  });

  it("stop growing in number however many runs are used, and go with a forgotten keyring", async () => {
    const [some, more, forgotten] = await report<number[]>(`
      const count = () => loadAddon().countKeys().locked + loadAddon().countKeys().unlocked;
      let keyring = createKeyring(Buffer.alloc(16));
      const counts = [2500, 4000].map((runs) => (work(keyring, runs), count()));
      keyring = undefined;
      for (let round = 0; round < 5; round++) await new Promise((resolve) => setTimeout(resolve, 1, gc()));
      console.log(JSON.stringify([...counts, count()]));`);
    expect([more, forgotten]).toEqual([some, 0]);
  });

  it("are all locked for several busy tenants under a limit of 64 KiB", async (context) => {
    needTools(context, "prlimit", "setpriv");
    const script = `
      const keyrings = [2500, 50, 50, 50].map((runs) => {
        const keyring = createKeyring(Buffer.alloc(16));
        work(keyring, runs);
        return keyring;
      });
      console.log(JSON.stringify({ tenants: keyrings.length, kiB: lockedKiB(), ...loadAddon().countKeys() }));`;
    expect(await report(script, 65_536)).toMatchObject({ kiB: 64, unlocked: 0 });
  });

  it("still work where no memory may be locked", async (context) => {
    needTools(context, "prlimit", "setpriv");
    const script = `
      work(globalThis.keyring = createKeyring(Buffer.alloc(16)), 100);
      console.log(JSON.stringify({ kiB: lockedKiB(), ...loadAddon().countKeys() }));`;
    expect(await report(script, 0)).toMatchObject({ kiB: 0, locked: 0 });
  });

  it("cannot reach a core file once that is forbidden", async () => {
    const limits = await report<string>(`
      forbidCoreDumps();
      console.log(JSON.stringify(fs.readFileSync("/proc/self/limits", "utf8")));`);
    expect(limits).toMatch(/Max core file size +0 +0 /);
  });
});
