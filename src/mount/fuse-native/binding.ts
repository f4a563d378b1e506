/**
 * The addon of fuse-native 2.2.6, without the package's JavaScript class. That class unmounts through a
 * shell, times requests out, cannot pass `big_writes` or `use_ino`, and overruns xattr buffers.
 */

import { createRequire } from "node:module";
import { dirname } from "node:path";
import { BsfsError } from "../../common/errors.js";
import { loadLibfuseShim } from "../../native/libfuse-shim.js";

const PINNED_VERSION = "2.2.6";
const OPCODE_COUNT = 35;

/** The addon cuts longer texts short without a word. */
const MAX_TEXT_SIZE = 1023;

/** A count or a negated errno, and then whatever else the operation's reply takes. */
export type Answer = (result: number, ...values: unknown[]) => void;

/** Must call `answer` exactly once. One of libfuse's threads waits until then. */
export type Handler = (answer: Answer, args: unknown[]) => void;

interface Addon {
  sizeof_fuse_thread_t: number;
  [opcode: `op_${string}`]: number;
  [signal: `fuse_native_signal_${string}`]: (request: Buffer, ...reply: unknown[]) => void;
  fuse_native_mount(
    folder: string,
    options: string,
    state: Buffer,
    receiver: object,
    allocate: (size: number) => Buffer,
    handlers: unknown[],
    implemented: Uint32Array,
  ): void;
}

function loadAddon(): Addon {
  try {
    const manifest = createRequire(import.meta.url).resolve("fuse-native/package.json");
    const requireThere = createRequire(manifest);
    const { version } = requireThere(manifest) as { version: string };
    if (version !== PINNED_VERSION) throw new Error(`version ${version} is installed`);
    loadLibfuseShim();
    return (requireThere("node-gyp-build") as (folder: string) => Addon)(dirname(manifest));
  } catch (error) {
    const [reason] = (error as Error).message.split("\n");
    throw new BsfsError(
      "UNAVAILABLE",
      `fuse-native ${PINNED_VERSION} cannot be loaded (${reason ?? ""}); install that package, or use --driver kernel`,
    );
  }
}

/** Mounts, and serves `handlers` on this thread, which must be the main one, until the process exits. */
export function mountWithLibfuse(folder: string, options: string[], handlers: Record<string, Handler>): void {
  const optionText = `-o${options.map((option) => option.replace(/[\\,]/g, "\\$&")).join(",")}`;
  if (Math.max(Buffer.byteLength(folder), Buffer.byteLength(optionText)) > MAX_TEXT_SIZE) {
    throw new BsfsError("ENAMETOOLONG", "the paths are too long for fuse-native; use --driver kernel");
  }
  const addon = loadAddon();
  const byOpcode = new Array<unknown>(OPCODE_COUNT).fill(() => undefined);
  const implemented = new Uint32Array(OPCODE_COUNT);
  for (const [name, handler] of Object.entries(handlers)) {
    const [opcode, signal] = [addon[`op_${name}`], addon[`fuse_native_signal_${name}`]];
    if (opcode === undefined || !signal) throw new BsfsError("INTERNAL", `fuse-native has no "${name}"`);
    implemented[opcode] = 1;
    byOpcode[opcode] = (request: Buffer, _: number, ...args: unknown[]) => {
      handler((...reply) => signal(request, ...reply), args);
    };
  }
  // The addon keeps its receiver alive for good, and through it the memory that its threads use.
  const state = Buffer.alloc(addon.sizeof_fuse_thread_t);
  try {
    addon.fuse_native_mount(
      folder,
      optionText,
      state,
      { state },
      (size) => Buffer.alloc(size),
      byOpcode,
      implemented,
    );
  } catch {
    throw new BsfsError(
      "UNAVAILABLE",
      'libfuse could not mount, and says why in the log; it needs /dev/fuse and the "fuse3" package',
    );
  }
}
