/**
 * Paths and handles, as libfuse uses them.
 *
 * - Each handle holds its node once, so the tables are bounded by the files that programs have open.
 * - libfuse removes an open file by renaming it to `.fuse_hidden…` until its last close. Here the file is
 *   really unlinked and that name lives in memory only, so it is never listed, and no crash leaves it behind.
 */

import { BsfsError } from "../../common/errors.js";
import type { Place } from "../../volume/paths.js";
import type { Stat } from "../../volume/types.js";
import type { Volume } from "../../volume/volume.js";
import { toBytes } from "./encoding.js";

const HIDDEN_PATH = /\/(\.fuse_hidden[0-9a-f]{16})$/;

/** Handles are positive 32-bit integers. */
const MAX_HANDLE = 2 ** 31 - 1;

interface OpenFile {
  handles: number;
  hiddenNames: string[];
}

export class OpenFiles {
  private readonly nodeByHandle = new Map<number, number>();
  private readonly nodeByHiddenName = new Map<string, number>();
  private readonly byNode = new Map<number, OpenFile>();
  private lastHandle = 0;

  constructor(private readonly volume: Volume) {}

  stat(path: string): Stat {
    const hidden = this.nodeByHiddenName.get(hiddenName(path) ?? "");
    return hidden === undefined ? this.volume.resolve(toBytes(path), false) : this.volume.stat(hidden);
  }

  nodeAt(path: string): number {
    return this.stat(path).number;
  }

  place(path: string): Place {
    return this.volume.locate(toBytes(path));
  }

  nodeOf(handle: number): number {
    const node = this.nodeByHandle.get(handle);
    if (node === undefined) throw new BsfsError("EBADF");
    return node;
  }

  open(node: number): number {
    this.volume.retain(node);
    do this.lastHandle = (this.lastHandle % MAX_HANDLE) + 1;
    while (this.nodeByHandle.has(this.lastHandle));
    this.nodeByHandle.set(this.lastHandle, node);
    const file = this.byNode.get(node) ?? { handles: 0, hiddenNames: [] };
    file.handles++;
    this.byNode.set(node, file);
    return this.lastHandle;
  }

  close(handle: number): void {
    const node = this.nodeOf(handle);
    this.nodeByHandle.delete(handle);
    const file = this.byNode.get(node);
    if (file && --file.handles === 0) {
      for (const name of file.hiddenNames) this.nodeByHiddenName.delete(name);
      this.byNode.delete(node);
    }
    this.volume.release(node);
  }

  /** If the target is open, the shim puts the name under which libfuse hides it in front of its path. */
  rename(fromPath: string, target: string): void {
    const pathAt = target.indexOf("/");
    const toPath = target.slice(pathAt);
    const [from, to] = [this.place(fromPath), this.place(toPath)];
    // libfuse uses that name from now on, even if the rename fails.
    if (pathAt > 0 && to.stat) this.hide(to.stat.number, target.slice(0, pathAt));
    const name = hiddenName(toPath);
    const node = from.stat?.number ?? 0;
    // If the last close has overtaken the rename, libfuse goes on to unlink the new name.
    if (name === undefined || !this.byNode.has(node) || from.folder !== to.folder) {
      return this.volume.rename(from.folder, from.name, to.folder, to.name);
    }
    this.volume.unlink(from.folder, from.name);
    this.hide(node, name);
  }

  unlink(path: string): void {
    if (this.nodeByHiddenName.delete(hiddenName(path) ?? "")) return;
    const { folder, name } = this.place(path);
    this.volume.unlink(folder, name);
  }

  private hide(node: number, name: string): void {
    if (this.byNode.get(node)?.hiddenNames.push(name)) this.nodeByHiddenName.set(name, node);
  }
}

function hiddenName(path: string): string | undefined {
  return HIDDEN_PATH.exec(path)?.[1];
}
