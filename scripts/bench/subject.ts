import { spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { blobIn, type Filesystem, type Places } from "./filesystems.js";
import { KiB, run } from "./measure.js";
import { leaveDaemon, serveInForeground, type Server } from "./server.js";

/** Node has no fadvise. Unlike the kernel's drop_caches, this needs no root and spares other files. */
const EVICT = `
import os, sys
for folder, _, names in os.walk(sys.argv[1]):
    for name in names:
        fd = os.open(os.path.join(folder, name), os.O_RDONLY)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(fd)
`;

export function peakMemory(pid: number | "self"): number {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) * KiB;
}

/** One new, empty instance of a filesystem, and the process that serves it. */
export class Subject implements Places {
  static readonly #live = new Set<Subject>();
  readonly backing: string;
  readonly folder: string;
  readonly keyFile: string;
  readonly key = randomBytes(32);
  readonly #home: string;
  #server: Server | undefined;

  constructor(
    readonly filesystem: Filesystem,
    scratch: string,
    flags: string[] = [],
  ) {
    this.#home = mkdtempSync(join(scratch, `${filesystem.name}-`));
    this.backing = join(this.#home, "backing");
    this.folder = filesystem.serve ? join(this.#home, "mount") : this.backing;
    this.keyFile = join(this.#home, "key");
    for (const folder of [this.backing, this.folder]) mkdirSync(folder, { recursive: true });
    writeFileSync(this.keyFile, `${this.key.toString("hex")}\n`, { mode: 0o600 });
    filesystem.create?.(this, flags);
    Subject.#live.add(this);
  }

  static async killAll(): Promise<void> {
    for (const subject of Subject.#live) await subject.kill();
  }

  static async destroyAll(): Promise<void> {
    for (const subject of Subject.#live) await subject.destroy();
  }

  get blob(): string {
    return blobIn(this.backing);
  }

  get pid(): number {
    const pid = this.#server?.pid;
    if (pid === undefined) throw new Error(`${this.filesystem.name} is not mounted`);
    return pid;
  }

  async mount(): Promise<void> {
    const { serve, leavesDaemon } = this.filesystem;
    if (!serve || this.#server) return;
    this.#server = await (leavesDaemon ? leaveDaemon : serveInForeground)(serve(this), this);
  }

  async unmount(): Promise<void> {
    if (!this.#server) return;
    run(["fusermount3", "-u", this.folder]);
    await this.#server.ended();
    this.#server = undefined;
  }

  async remount({ dropHostCache = false } = {}): Promise<void> {
    const { cacheLifetimeMs } = this.filesystem;
    await (cacheLifetimeMs === undefined ? this.unmount() : sleep(cacheLifetimeMs));
    this.flushHost();
    if (dropHostCache) run(["python3", "-c", EVICT, this.backing]);
    await this.mount();
  }

  /** So that no workload pays for the writeback of the one before. */
  flushHost(): void {
    run(["sync", "--file-system", this.backing]);
  }

  async kill(): Promise<void> {
    if (!this.#server) return;
    this.#server.kill();
    await this.#server.ended();
    this.#server = undefined;
    spawnSync("fusermount3", ["-uz", this.folder]);
  }

  async destroy(): Promise<void> {
    await this.kill();
    run(["rm", "-rf", "--one-file-system", this.#home]);
    Subject.#live.delete(this);
  }
}
