/**
 * - Writes go to drafts, and nothing shows outside until one change publishes them all.
 * - Operations take effect in the order of their calls, awaited or not.
 * - A write that failed, or any operation that fails after the callback has returned, stops the commit.
 */

import type { Writable } from "node:stream";
import { BsfsError } from "../common/errors.js";
import { check, invalid, toBytes, toId } from "./arguments.js";
import { readWhole, uploadDraft, writeStream } from "./content.js";
import type { Connection } from "./rpc/connection.js";
import type { Edits } from "./worker/drafts.js";

/** All of them are published in one change, which has to fit the engine's memory and its reserve. */
const MAX_FILES = 1000;

/** Changes to several files that take effect together or not at all. It is valid until its callback ends. */
export interface Transaction {
  /** Creates or replaces a file. */
  writeFile(id: string, data: string | ArrayBufferView): Promise<void>;
  /** As `writeFile`, for large content. The stream has to finish before the callback returns. */
  createWriteStream(id: string): Writable;
  /** Sees this transaction's own changes. If another changes the file before the commit, that fails with `EAGAIN`. */
  readFile(id: string): Promise<Buffer>;
  /** Fails as `Tenant.deleteFile` does. */
  deleteFile(id: string): Promise<void>;
}

class OpenTransaction implements Transaction {
  readonly #connection: Connection;
  readonly #edits: Edits = new Map();
  readonly #seen = new Map<string, string>();
  readonly #drafts: number[] = [];
  readonly #streams = new Set<Writable>();
  #queue: Promise<unknown> = Promise.resolve();
  #ended = false;
  #failure: { error: unknown } | undefined;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  static async run<T>(
    connection: Connection,
    work: (transaction: Transaction) => T | Promise<T>,
  ): Promise<T> {
    const transaction = new OpenTransaction(connection);
    try {
      const result = await work(transaction);
      await transaction.#commit();
      return result;
    } finally {
      await transaction.#discard();
    }
  }

  writeFile(id: string, data: string | ArrayBufferView): Promise<void> {
    return this.#inTurn(true, async () => {
      const [target, bytes] = [{ id: toId(id) }, toBytes(data)];
      const draft = await this.#connection.run((call) => uploadDraft(call, target, bytes), bytes.length);
      this.#drafts.push(draft);
      this.#stage(target.id, draft);
    });
  }

  createWriteStream(id: string): Writable {
    this.#checkActive();
    const target = { id: toId(id) };
    const stream = writeStream(this.#connection, target, async (draft) => {
      this.#drafts.push(draft);
      await this.#inTurn(true, () => this.#stage(target.id, draft));
      this.#streams.delete(stream);
    });
    this.#streams.add(stream);
    return stream;
  }

  readFile(id: string): Promise<Buffer> {
    return this.#inTurn(false, async () => {
      const key = toId(id);
      const draft = this.#edits.get(key);
      if (draft === null) throw deletedAlready(key);
      if (draft !== undefined) return readWhole(this.#connection, { draft });
      // Taken before the content, so that a change in between fails the commit.
      if (!this.#seen.has(key)) this.#seen.set(key, await this.#connection.call("version", key));
      return readWhole(this.#connection, { id: key });
    });
  }

  deleteFile(id: string): Promise<void> {
    return this.#inTurn(false, async () => {
      const key = toId(id);
      const draft = this.#edits.get(key);
      if (draft === null) throw deletedAlready(key);
      if (draft !== undefined && (await this.#connection.call("version", key)) === "absent") {
        this.#edits.delete(key);
        return;
      }
      await this.#connection.call("checkDeletable", key);
      this.#stage(key, null);
    });
  }

  #stage(id: string, draft: number | null): void {
    if (this.#edits.size >= MAX_FILES && !this.#edits.has(id)) {
      throw new BsfsError("E2BIG", `a transaction changes at most ${MAX_FILES} files; split it`);
    }
    this.#edits.set(id, draft);
  }

  #checkActive(): void {
    if (this.#ended)
      throw new BsfsError("CLOSED", "the transaction has ended; await its calls inside its callback");
  }

  async #inTurn<T>(vital: boolean, operation: () => T | Promise<T>): Promise<T> {
    this.#checkActive();
    const outcome = this.#queue.then(operation);
    this.#queue = outcome.catch((error: unknown) => {
      if (vital || this.#ended) this.#failure ??= { error };
    });
    return outcome;
  }

  async #commit(): Promise<void> {
    this.#ended = true;
    await this.#queue;
    if (this.#failure) throw this.#failure.error;
    if (this.#streams.size > 0)
      throw invalid("a stream of the transaction did not finish; await its pipeline");
    await this.#connection.call("publishAll", this.#edits, this.#seen);
  }

  async #discard(): Promise<void> {
    this.#ended = true;
    for (const stream of this.#streams) stream.destroy();
    await this.#queue;
    await Promise.allSettled(this.#drafts.map((draft) => this.#connection.callDirectly("dropDraft", draft)));
  }
}

function deletedAlready(id: string): BsfsError {
  return new BsfsError("ENOENT", `this transaction has deleted the file with the id ${id}`);
}

export async function runTransaction<T>(
  connection: Connection,
  work: (transaction: Transaction) => T | Promise<T>,
): Promise<T> {
  connection.checkOpen();
  return OpenTransaction.run(connection, check(work, "function", "the transaction's argument"));
}
