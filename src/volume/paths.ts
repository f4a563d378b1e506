/** Paths inside a volume. They start at its root, as do absolute symbolic links, and can never leave it. */

import { isDots } from "./directory-index.js";
import { isFolder, isSymlink } from "./mode.js";
import { ROOT } from "./node-id.js";
import { refusal } from "./refusal.js";
import type { Stat } from "./types.js";

/** Where a path leads. Everything before its last name exists. */
export interface Place {
  readonly folder: number;
  /** "." for the root itself. */
  readonly name: Buffer;
  /** Undefined if nothing has that name. */
  readonly stat: Stat | undefined;
  /** The path ends in a slash, so only a folder may be made there. */
  readonly mustBeFolder: boolean;
}

interface Walkable {
  stat(node: number): Stat;
  lookup(folder: number, name: Buffer): Stat | undefined;
  readLink(node: number): Buffer;
}

const MAX_SYMLINKS = 40;
const SLASH = 0x2f;
const DOT = Buffer.from(".");

export function locate(volume: Walkable, path: Buffer, follow: boolean): Place {
  if (path.length === 0) throw refusal("ENOENT");
  if (path.includes(0)) throw refusal("EINVAL");
  const remaining = namesLastFirst(path);
  let mustBeFolder = path.at(-1) === SLASH;
  let folder = ROOT;
  for (let symlinks = 0; ;) {
    const name = remaining.pop() ?? DOT;
    const isLast = remaining.length === 0;
    const stat = step(volume, folder, name);
    if (stat && isSymlink(stat.mode) && (follow || !isLast)) {
      if (++symlinks > MAX_SYMLINKS) throw refusal("ELOOP");
      const target = volume.readLink(stat.number);
      if (target[0] === SLASH) folder = ROOT;
      if (isLast && target.at(-1) === SLASH) mustBeFolder = true;
      remaining.push(...namesLastFirst(target));
      continue;
    }
    if (stat && !isFolder(stat.mode) && (mustBeFolder || !isLast)) throw refusal("ENOTDIR");
    if (isLast) return { folder, name, stat, mustBeFolder };
    if (!stat) throw refusal("ENOENT");
    folder = stat.number;
  }
}

export function resolve(volume: Walkable, path: Buffer, follow: boolean): Stat {
  const { stat } = locate(volume, path, follow || path.at(-1) === SLASH);
  if (!stat) throw refusal("ENOENT");
  return stat;
}

function step(volume: Walkable, folder: number, name: Buffer): Stat | undefined {
  if (!isDots(name)) return volume.lookup(folder, name);
  const here = volume.stat(folder);
  return name.length === 1 ? here : volume.stat(here.parent);
}

function namesLastFirst(path: Buffer): Buffer[] {
  const names: Buffer[] = [];
  for (let end = path.length; end > 0;) {
    const slash = path.lastIndexOf(SLASH, end - 1);
    if (slash + 1 < end) names.push(path.subarray(slash + 1, end));
    end = slash;
  }
  return names;
}
