/** Asks for a passphrase on the terminal without showing it. */

import { closeSync, constants, openSync, readSync, writeSync } from "node:fs";
import { isatty, ReadStream } from "node:tty";
import { MAX_PASSPHRASE_SIZE } from "../../blob/secret.js";
import { BsfsError } from "../../common/errors.js";
import { usageError } from "../exit.js";
import { printable } from "../output.js";
import { decodePassphrase } from "./decode.js";

const INTERRUPT = 0x03;
const KILL_LINE = 0x15;
const ERASE = new Set([0x08, 0x7f]);
const ENTER = new Set([0x0a, 0x0d]);
/** An end of input that was typed ahead of the prompt arrives as 0. */
const END = new Set([0x00, 0x04]);

function openTerminal(): number | undefined {
  for (const path of isatty(0) ? ["/dev/tty", "/dev/stdin"] : ["/dev/tty"]) {
    try {
      return openSync(path, constants.O_RDWR | constants.O_NOCTTY);
    } catch {
      continue;
    }
  }
  return undefined;
}

/** Reads byte by byte, so that whatever is typed ahead stays for the next question. Undefined on Ctrl-C. */
function readLine(terminal: number, line: Buffer): number | undefined {
  for (let length = 0; length < line.length;) {
    const byte = readSync(terminal, line, length, 1, null) === 1 ? line.readUInt8(length) : 0;
    if (byte === INTERRUPT) return undefined;
    if (ENTER.has(byte)) return length;
    if (END.has(byte)) throw new BsfsError("ECANCELED", "no passphrase was entered; nothing was changed");
    if (byte === KILL_LINE) length = 0;
    else if (ERASE.has(byte)) length = startOfLastCharacter(line, length);
    else length++;
  }
  throw usageError("the passphrase is over 64 KiB; use a shorter one");
}

function startOfLastCharacter(line: Buffer, length: number): number {
  let start = Math.max(length - 1, 0);
  while (start > 0 && (line.readUInt8(start) & 0xc0) === 0x80) start--;
  return start;
}

function ask(terminal: number, question: string): string | undefined {
  const line = Buffer.alloc(MAX_PASSPHRASE_SIZE + 1);
  try {
    writeSync(terminal, `${printable(question)}: `);
    const length = readLine(terminal, line);
    return length === undefined ? undefined : decodePassphrase(line.subarray(0, length), "the passphrase");
  } finally {
    line.fill(0);
    writeSync(terminal, "\n");
  }
}

/** Undefined if there is no terminal. With `twice`, both answers must agree. */
export function promptPassphrase(question: string, { twice }: { twice: boolean }): string | undefined {
  // The stream only sets the mode. It makes its descriptor non-blocking, so reading takes another.
  const [terminal, control] = [openTerminal(), openTerminal()];
  if (terminal === undefined || control === undefined) return undefined;
  const mode = new ReadStream(control).setRawMode(true);
  try {
    const first = ask(terminal, question);
    const second = twice && first !== undefined ? ask(terminal, "Repeat it") : first;
    if (second !== undefined && second !== first) throw usageError("the two passphrases differ; try again");
    if (second !== undefined) return second;
  } finally {
    mode.setRawMode(false).destroy();
    closeSync(terminal);
  }
  // Raw mode kept Ctrl-C from being a signal.
  process.kill(process.pid, "SIGINT");
  throw new BsfsError("ECANCELED", "interrupted; nothing was changed");
}
