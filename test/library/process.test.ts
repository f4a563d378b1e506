/** What the library means for the process around it. */

import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { sandbox, succeeded } from "../support/cli.js";
import { idsOf, librarySandbox, reopen, runProgram } from "../support/library.js";
import { needTools } from "../support/tools.js";

const id = randomUUID();

it("an open tenant lets the process end, but not before a write that nobody awaited", async () => {
  const box = librarySandbox();
  const program = `(await Tenant.create(blob, { key })).writeFile("${id}", Buffer.alloc(5e6, 1));`;
  expect(await runProgram(box, program)).toMatchObject({ code: 0, stderr: "" });
  expect(await (await reopen(box)).stat(id)).toMatchObject({ size: 5e6 });
});

it("a tenant that nothing refers to frees its blob", async () => {
  const program = `
    await Tenant.create(blob, { key }).then((tenant) => tenant.writeFile("${id}", "found"));
    for (let tenant; !tenant; ) {
      gc();
      tenant = await Tenant.open(blob, { key }).catch((error) => { if (error.code !== "IN_USE") throw error; });
      if (tenant) console.log(String(await tenant.readFile("${id}")));
    }`;
  expect(await succeeded(runProgram(sandbox(), program, ["--expose-gc"]))).toBe("found\n");
});

it("after SIGKILL, acknowledged transactions are there, none is there in part, and no draft is", async () => {
  const box = librarySandbox();
  const ids = Array.from({ length: 5 }, () => randomUUID());
  const program = `
    const tenant = await Tenant.create(blob, { key });
    tenant.createWriteStream("${id}").write(Buffer.alloc(3e6, 1));
    for (let n = 1; ; n++) {
      await tenant.transaction((tx) => Promise.all(${JSON.stringify(ids)}.map((id) => tx.writeFile(id, String(n)))));
      fs.writeSync(1, n + " ");
      if (n === 20) setTimeout(() => process.kill(process.pid, "SIGKILL"), Math.random() * 50);
    }`;
  const acknowledged = Number((await runProgram(box, program)).stdout.trim().split(" ").at(-1));
  await box.ok("check", box.blob, ...box.keyFlags);
  const tenant = await reopen(box);
  const found = new Set((await Promise.all(ids.map((each) => tenant.readFile(each)))).map(Number));
  expect(acknowledged).toBeGreaterThanOrEqual(20);
  expect([[acknowledged], [acknowledged + 1]]).toContainEqual([...found]);
  expect(await idsOf(tenant)).toEqual(ids.toSorted());
});

it("works from worker threads, several at once", async () => {
  const box = sandbox();
  const inWorker = `
    const { workerData, parentPort } = require("node:worker_threads");
    import(workerData.library).then(async ({ Tenant }) => {
      const tenant = await Tenant.create(workerData.blob, { key: workerData.key });
      await tenant.fs.writeFile("/a", "thread");
      parentPort.postMessage(await tenant.fs.readFile("/a", "utf8"));
    });`;
  const program = `
    const { Worker } = await import("node:worker_threads");
    const library = ${JSON.stringify(new URL("../../dist/index.js", import.meta.url).href)};
    for (const name of ["a", "b"]) {
      const options = { eval: true, execArgv: [], workerData: { library, blob: name, key } };
      new Worker(${JSON.stringify(inWorker)}, options).on("message", console.log);
    }`;
  expect(await succeeded(runProgram(box, program))).toBe("thread\nthread\n");
});

it("the caller's thread never touches the blob, and concurrent writes share their syncs", async (context) => {
  needTools(context, "strace");
  const box = sandbox();
  const program = `
    const tenant = await Tenant.create(blob, { passphrase: "slow" });
    await Promise.all(Array.from({ length: 400 }, () => tenant.writeFile(crypto.randomUUID(), "x")));
    await tenant.close();
    console.log(process.pid, /argon2|bsfs\\.node/.test(JSON.stringify(Object.keys((await import("node:module")).default._cache))));`;
  const tracer = ["strace", "-f", "-qq", "-e", "signal=none", "-o", box.path("trace"), "-P", box.blob];
  const [pid, loadsNativeCode] = (await succeeded(runProgram(box, program, [], tracer))).trim().split(" ");
  const calls = readFileSync(box.path("trace"), "utf8").trim().split("\n");
  expect(loadsNativeCode).toBe("false");
  expect(calls.filter((call) => call.startsWith(`${pid} `))).toEqual([]);
  const syncs = calls.filter((call) => /\bf(data)?sync\(/.test(call)).length;
  expect(syncs).toBeGreaterThan(0);
  expect(syncs).toBeLessThan(100);
});
