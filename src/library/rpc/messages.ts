/** What passes between a caller's thread and the thread of its engine. */

import type { ErrorCode } from "../../common/errors.js";

/** File content crosses in pieces of at most this size. */
export const CHUNK_SIZE = 2 ** 20;

export type Request =
  | { id: number; method: string; args: unknown[] }
  /** The process is exiting, and waits for `done[0]` to be set. */
  | { done: Int32Array };

export type Reply = { id: number; result: unknown } | { id: number; code: ErrorCode; message: string };

/** A Buffer arrives as a plain Uint8Array. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** A bare ArrayBuffer among arguments or results is handed over instead of copied. */
export function movable(values: unknown[]): ArrayBuffer[] {
  return values.filter((value) => value instanceof ArrayBuffer);
}
