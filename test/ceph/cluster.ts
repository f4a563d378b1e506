import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { run, succeeded } from "../support/cli.js";
import { isRunning, until } from "../support/mount.js";

/** These tests kill OSDs, so they run on the cluster of scripts/with-ceph.sh and on no other. */
export const CLUSTER_FOLDER = process.env.BSFS_TEST_CLUSTER ?? "";
if (CLUSTER_FOLDER === "") throw new Error('run these tests with "npm run test:ceph"');

export const POOL = "bsfs";

// Everything under test has the rights of an ordinary RBD user, and no more.
process.env.CEPH_ARGS = "--id bsfs";

export function newImage(): string {
  return `rbd:${POOL}/${randomUUID()}`;
}

/** As Ceph's tools spell it. */
export function imageSpec(location: string): string {
  return location.slice("rbd:".length);
}

/** Runs one of Ceph's programs as the administrator. */
export function admin(program: string, ...args: string[]): Promise<string> {
  return succeeded(run(program, args, { env: { CEPH_ARGS: "" } }));
}

export async function killOsd(id: number): Promise<void> {
  const pid = Number(readFileSync(join(CLUSTER_FOLDER, `osd.${id}.pid`), "utf8"));
  process.kill(pid, "SIGKILL");
  await until(() => !isRunning(pid));
}

export async function osdsUp(): Promise<number> {
  return JSON.parse(await admin("ceph", "osd", "stat", "--format", "json")).num_up_osds;
}

export async function startOsd(id: number): Promise<void> {
  const before = await osdsUp();
  await admin("ceph-osd", "--id", String(id));
  await until(async () => (await osdsUp()) > before, 90_000);
}
