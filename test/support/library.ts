import { fileURLToPath } from "node:url";
import { expect, vi } from "vitest";
import { type BlobOptions, BsfsError, type ErrorCode, Tenant } from "bsfs";
import { type Outcome, type Sandbox, sandbox } from "./cli.js";

export const MiB = 2 ** 20;

const LIBRARY_PATH = fileURLToPath(new URL("../../dist/index.js", import.meta.url));

/** A sandbox whose state folder the library in this process uses too. */
export function librarySandbox(): Sandbox {
  const box = sandbox();
  vi.stubEnv("XDG_STATE_HOME", box.env.XDG_STATE_HOME);
  return box;
}

export function closeAtEnd<T extends { close(): Promise<void> }>(box: Sandbox, opened: T): T {
  box.defer(() => opened.close());
  return opened;
}

/** A new tenant in the sandbox's blob, which has to pass `bsfs check` when the test ends. */
export async function newTenant(options: BlobOptions = {}): Promise<{ box: Sandbox; tenant: Tenant }> {
  const box = librarySandbox();
  const tenant = await Tenant.create(box.blob, { key: box.key, ...options });
  box.defer(() => box.ok("check", box.blob, ...box.keyFlags));
  return { box, tenant: closeAtEnd(box, tenant) };
}

export async function reopen(box: Sandbox, tenant?: Tenant): Promise<Tenant> {
  await tenant?.close();
  return closeAtEnd(box, await Tenant.open(box.blob, { key: box.key }));
}

export async function failsWith(code: ErrorCode, work: Promise<unknown> | (() => unknown)): Promise<void> {
  const outcome = work instanceof Promise ? work : Promise.resolve().then(work);
  await expect(outcome).rejects.toBeInstanceOf(BsfsError);
  await expect(outcome).rejects.toMatchObject({ code });
}

export async function idsOf(tenant: Tenant): Promise<string[]> {
  const ids: string[] = [];
  for await (const { id } of tenant.list()) ids.push(id);
  return ids;
}

/** Runs a module in a process of its own, with `Tenant`, `fs`, `blob` and `key` in scope. */
export function runProgram(
  box: Sandbox,
  body: string,
  flags: string[] = [],
  wrapper: string[] = [],
): Promise<Outcome> {
  const program = `
    import fs from "node:fs";
    import { Tenant } from ${JSON.stringify(LIBRARY_PATH)};
    const blob = ${JSON.stringify(box.blob)};
    const key = Buffer.from(fs.readFileSync(${JSON.stringify(box.keyFile)}, "utf8").trim(), "hex");
    ${body}`;
  const [first, ...rest] = [...wrapper, process.execPath, ...flags, "--input-type=module", "-e", program];
  return box.start(first!, rest).outcome;
}
