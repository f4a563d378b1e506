/** The process that serves a mount: the command itself, or the daemon that it leaves. */

import { spawn } from "node:child_process";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Places } from "./filesystems.js";
import { run } from "./measure.js";

const MOUNT_TIMEOUT_MS = 120_000;

export interface Server {
  readonly pid: number;
  kill(): void;
  ended(): Promise<unknown>;
}

export async function serveInForeground(command: string[], { folder, keyFile }: Places): Promise<Server> {
  const [program = "", ...args] = command;
  const child = spawn(program, args, { stdio: ["pipe", "ignore", "pipe"] });
  let complaint = "";
  child.stderr.on("data", (text: Buffer) => (complaint = (complaint + text.toString()).slice(-2000)));
  child.stdin.on("error", () => undefined).end(readFileSync(keyFile));
  const closed = new Promise((resolve) => child.once("close", resolve));
  const deadline = Date.now() + MOUNT_TIMEOUT_MS;
  while (child.pid === undefined || statSync(folder).dev === statSync(dirname(folder)).dev) {
    if (child.exitCode !== null || child.signalCode !== null || Date.now() > deadline) {
      child.kill("SIGKILL");
      throw new Error(`${program} did not mount: ${complaint.trim()}`);
    }
    await sleep(2);
  }
  return { pid: child.pid, kill: () => child.kill("SIGKILL"), ended: () => closed };
}

/** Found by its arguments, since asking the daemon would warm it up. */
export function leaveDaemon(command: string[], { folder }: Places): Server {
  run(command, { timeout: MOUNT_TIMEOUT_MS });
  const serves = (pid: string): boolean => aboutProcess(pid, "cmdline").endsWith(`\0${folder}\0`);
  const pid = readdirSync("/proc").find(serves);
  if (pid === undefined) throw new Error(`no daemon serves ${folder}`);
  return {
    pid: Number(pid),
    kill: () => serves(pid) && process.kill(Number(pid), "SIGKILL"),
    async ended() {
      // A zombie holds nothing once its other threads have gone.
      const isRunning = (status: string): boolean => status !== "" && !/zombie.*Threads:\s1\n/s.test(status);
      while (isRunning(aboutProcess(pid, "status"))) await sleep(2);
    },
  };
}

/** Empty if there is no such process. */
function aboutProcess(pid: string, file: string): string {
  try {
    return readFileSync(`/proc/${pid}/${file}`, "utf8");
  } catch {
    return "";
  }
}
