/** The entry of an engine's thread: answers calls until it is terminated. */

import { parentPort } from "node:worker_threads";
import { invariant, toBsfsError } from "../../common/errors.js";
import { movable, type Reply, type Request } from "../rpc/messages.js";
import { Service } from "./service.js";

invariant(parentPort, "the library's worker runs as a thread");
const port = parentPort;
const service = new Service();
const methods = service as unknown as Record<string, (...args: unknown[]) => unknown>;

async function answer(id: number, method: string, args: unknown[]): Promise<void> {
  try {
    const result = await methods[method]?.(...args);
    const parts: unknown[] = result instanceof Object && !Array.isArray(result) ? Object.values(result) : [];
    port.postMessage({ id, result } satisfies Reply, movable([result, ...parts]));
  } catch (error) {
    const { code, message } = toBsfsError(error);
    port.postMessage({ id, code, message } satisfies Reply);
  }
}

async function closeForExit(done: Int32Array): Promise<void> {
  // Nobody is left to tell, and all that was acknowledged is durable already.
  await service.close().catch(() => undefined);
  Atomics.store(done, 0, 1);
  Atomics.notify(done, 0);
}

port.on("message", (request: Request) => {
  void ("done" in request ? closeForExit(request.done) : answer(request.id, request.method, request.args));
});
