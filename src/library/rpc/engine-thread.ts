/**
 * The caller's end of a worker thread that runs the engine.
 *
 * - It keeps the process alive exactly while a call is pending.
 * - Every call settles: if the thread dies, the pending and all later ones fail.
 * - At process exit it is given time to unmount, commit and wipe its keys.
 */

import { Worker } from "node:worker_threads";
import { BsfsError } from "../../common/errors.js";
import type { Service } from "../worker/service.js";
import { movable, type Reply, type Request } from "./messages.js";

export type Method = keyof Service;
export type Result<M extends Method> = Awaited<ReturnType<Service[M]>>;

const EXIT_PATIENCE_MS = 10_000;
/** V8's default would let short-lived garbage take 48 MiB for each open tenant. */
const YOUNG_GENERATION_MIB = 12;

export class EngineThread {
  private static readonly running = new Set<EngineThread>();
  private readonly worker: Worker;
  private readonly pending = new Map<number, (reply: Reply) => void>();
  private lastId = 0;
  private failure: Pick<BsfsError, "code" | "message"> | undefined;

  constructor() {
    this.worker = new Worker(new URL("../worker/main.js", import.meta.url), {
      // The caller's flags, such as --input-type or a loader, are not meant for this thread.
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MIB },
    });
    this.worker.on("message", (reply: Reply) => this.settle(reply));
    this.worker.on("error", (error: NodeJS.ErrnoException) => {
      if (error.code === "UNAVAILABLE") this.fail("UNAVAILABLE", error.message);
      else this.fail("INTERNAL", `the engine's thread failed (${error.message}); open the blob again`);
    });
    this.worker.on("exit", () => this.fail("INTERNAL", "the engine's thread has ended; open the blob again"));
    this.worker.unref();
    if (EngineThread.running.size === 0) process.on("exit", EngineThread.closeAllNow);
    EngineThread.running.add(this);
  }

  private static readonly closeAllNow = (): void => {
    const deadline = Date.now() + EXIT_PATIENCE_MS;
    const flags = [...EngineThread.running].map(({ worker }) => {
      const done = new Int32Array(new SharedArrayBuffer(4));
      worker.postMessage({ done } satisfies Request);
      return done;
    });
    for (const done of flags) Atomics.wait(done, 0, 0, deadline - Date.now());
  };

  async call<M extends Method>(method: M, ...args: Parameters<Service[M]>): Promise<Result<M>> {
    if (this.failure) throw new BsfsError(this.failure.code, this.failure.message);
    const id = ++this.lastId;
    this.worker.postMessage({ id, method, args } satisfies Request, movable(args));
    if (this.pending.size === 0) this.worker.ref();
    const reply = await new Promise<Reply>((resolve) => this.pending.set(id, resolve));
    // Thrown here, so that the stack shows the caller.
    if ("code" in reply) throw new BsfsError(reply.code, reply.message);
    return reply.result as Result<M>;
  }

  async close(): Promise<void> {
    try {
      if (!this.failure) await this.call("close");
    } finally {
      this.fail("CLOSED", "it has been closed; open it again");
      await this.worker.terminate();
    }
  }

  private settle(reply: Reply): void {
    this.pending.get(reply.id)?.(reply);
    if (this.pending.delete(reply.id) && this.pending.size === 0) this.worker.unref();
  }

  private fail(code: BsfsError["code"], message: string): void {
    this.failure ??= { code, message };
    for (const id of [...this.pending.keys()]) this.settle({ id, ...this.failure });
    EngineThread.running.delete(this);
    if (EngineThread.running.size === 0) process.off("exit", EngineThread.closeAllNow);
  }
}
