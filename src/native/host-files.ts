/** The system calls on the host's files that Node lacks. None follows a symbolic link at the path's end. */

import { loadAddon } from "./addon.js";

interface HostFilesAddon {
  listHostXattrs(path: Buffer, target: Buffer): number;
  getHostXattr(path: Buffer, name: Buffer, target: Buffer): number;
  setHostXattr(path: Buffer, name: Buffer, value: Buffer): void;
  seekHostFile(descriptor: number, offset: number, toHole: boolean): number | undefined;
  makeHostNode(path: Buffer, mode: number, device: number): void;
  setHostTimes(path: Buffer, fields: Buffer): void;
}

interface Time {
  seconds: number;
  nanos: number;
}

const addon = (): HostFilesAddon => loadAddon() as HostFilesAddon;

/** Linux's limit for a value, and for a file's list of names. */
const scratch = Buffer.alloc(64 * 1024);

export function listHostXattrs(path: Buffer): Buffer[] {
  const names = scratch.toString("latin1", 0, addon().listHostXattrs(path, scratch)).split("\0");
  return names.slice(0, -1).map((name) => Buffer.from(name, "latin1"));
}

export function getHostXattr(path: Buffer, name: Buffer): Buffer {
  return Buffer.from(scratch.subarray(0, addon().getHostXattr(path, name, scratch)));
}

export function setHostXattr(path: Buffer, name: Buffer, value: Buffer): void {
  addon().setHostXattr(path, name, value);
}

/** `SEEK_DATA` or `SEEK_HOLE`. Undefined where they give `ENXIO`. */
export function seekHostFile(descriptor: number, offset: number, to: "data" | "hole"): number | undefined {
  return addon().seekHostFile(descriptor, offset, to === "hole");
}

/** Makes a FIFO, a socket or a device. */
export function makeHostNode(path: Buffer, mode: number, device: number): void {
  addon().makeHostNode(path, mode, device);
}

export function setHostTimes(path: Buffer, atime: Time, mtime: Time): void {
  const fields = BigInt64Array.from([atime.seconds, atime.nanos, mtime.seconds, mtime.nanos], BigInt);
  addon().setHostTimes(path, Buffer.from(fields.buffer));
}
