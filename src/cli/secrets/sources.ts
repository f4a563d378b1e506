/** Reads the bytes of a secret from a file, a pipe or a program, never more than a secret can be. */

import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { open } from "node:fs/promises";
import { isatty } from "node:tty";
import { getSystemErrorMap } from "node:util";
import { BsfsError } from "../../common/errors.js";
import { usageError } from "../exit.js";
import { warn } from "../output.js";

const MAX_SOURCE_SIZE = 64 * 1024;
const READABLE_BY_OTHERS = 0o044;
const STANDARD_INPUT = /^(-|\/dev\/stdin|\/(dev|proc\/self)\/fd\/0)$/;

function reason(error: unknown): string {
  const { errno = 0, message } = error as NodeJS.ErrnoException;
  return getSystemErrorMap().get(errno)?.[1] ?? message;
}

export async function readStream(stream: AsyncIterable<Buffer>, source: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of stream) {
      chunks.push(chunk);
      size += chunk.length;
      if (size > MAX_SOURCE_SIZE)
        throw usageError(`${source} is over 64 KiB; check that it is the right one`);
    }
    return Buffer.concat(chunks);
  } finally {
    for (const chunk of chunks) chunk.fill(0);
  }
}

export function isStandardInput(path: string | undefined): boolean {
  return path !== undefined && STANDARD_INPUT.test(path);
}

export async function readSecretFile(path: string, source: string): Promise<Buffer> {
  try {
    // Standard input may be a socket, which cannot be opened by name.
    if (isStandardInput(path)) return await readStream(process.stdin, source);
    const file = await open(path, "r");
    try {
      const stats = await file.stat();
      const data = await readStream(file.createReadStream({ autoClose: false }), source);
      if (stats.isFile() && stats.mode & READABLE_BY_OTHERS) {
        warn(`${source} can be read by other users; restrict it with "chmod 600"`);
      }
      return data;
    } finally {
      await file.close();
    }
  } catch (error) {
    if (error instanceof BsfsError) throw error;
    throw usageError(`${source} cannot be read (${reason(error)}); check the path and its permissions`);
  }
}

/** Splits at white space outside quotes. Nothing is expanded, and no other character is special. */
function splitWords(line: string): string[] {
  const word = /(?:"[^"]*"|'[^']*'|[^\s"'])+/g;
  if (line.replace(word, "").trim() !== "") throw usageError("--extpass has an unclosed quote; close it");
  return (line.match(word) ?? []).map((text) => text.replace(/"([^"]*)"|'([^']*)'/g, "$1$2"));
}

/** What a program prints. It runs without a shell, and finds the blob in `BSFS_BLOB`. */
export async function readProgramOutput(line: string, blob: string, source: string): Promise<Buffer> {
  const [program, ...args] = line.includes("/") && existsSync(line) ? [line] : splitWords(line);
  if (!program) throw usageError("--extpass is empty; name a program that prints the passphrase");
  const child = spawn(program, args, {
    env: { ...process.env, BSFS_BLOB: blob },
    stdio: [isatty(0) ? "inherit" : "ignore", "pipe", "inherit"],
  });
  const ended = new Promise<void>((resolve, reject) => {
    child.once("error", (error) => {
      reject(usageError(`--extpass cannot run ${program} (${reason(error)}); check its path`));
    });
    child.once("close", (code, signal) => {
      const ending = signal ?? `exit code ${code ?? "unknown"}`;
      const message = `--extpass ended with ${ending}; run ${program} by itself to see why`;
      if (code === 0) resolve();
      else reject(new BsfsError("ECANCELED", message));
    });
  });
  try {
    const printed = child.stdout.iterator({ destroyOnReturn: false });
    const [output] = await Promise.all([readStream(printed, source), ended]);
    return output;
  } finally {
    // It goes before its pipe does, or it would complain of that in the middle of our own message.
    if (child.pid !== undefined && child.kill("SIGKILL")) await once(child, "exit");
    child.stdout.destroy();
  }
}
