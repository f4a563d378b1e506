/** Work on whole folders and paths, shared by the library and the file commands. */

import { setImmediate as yieldToLoop } from "node:timers/promises";
import { whenReady } from "../common/busy.js";
import { damaged, hasCode } from "../common/errors.js";
import { LAST_DOTS_COOKIE } from "../volume/control-folder.js";
import { isValidName } from "../volume/directory-index.js";
import { isFolder, PERMISSION_BITS, S_IFDIR } from "../volume/mode.js";
import { processOwner } from "../volume/nodes.js";
import { refusal } from "../volume/refusal.js";
import type { FolderEntry, Stat } from "../volume/types.js";
import type { Volume } from "../volume/volume.js";

const ENTRIES_PER_BATCH = 256;
const SLASH = Buffer.from("/");

export function joinPath(folder: Buffer, name: Buffer): Buffer {
  return Buffer.concat(
    folder.at(-1) === SLASH[0] || folder.length === 0 ? [folder, name] : [folder, SLASH, name],
  );
}

/** A folder's entries without "." and "..". The volume may be changed meanwhile. */
export async function* entriesOf(volume: Volume, folder: number): AsyncGenerator<FolderEntry> {
  for (let cookie = LAST_DOTS_COOKIE; ;) {
    const batch: FolderEntry[] = [];
    try {
      volume.list(
        folder,
        cookie,
        (entry) => batch.push({ ...entry, name: Buffer.from(entry.name) }) < ENTRIES_PER_BATCH,
      );
    } catch (error) {
      // What lies before the damage can still be rescued.
      yield* batch;
      throw error;
    }
    yield* batch;
    cookie = batch.at(-1)?.cookie ?? cookie;
    // Commits and a mount's requests run on this thread too.
    await yieldToLoop();
    if (batch.length < ENTRIES_PER_BATCH) return;
  }
}

/** Refuses an entry that would lead a walk out of its folder or round in circles, as only a forged one can. */
export function statOfEntry(volume: Volume, folder: number, { name, node }: FolderEntry): Stat {
  const stat = volume.stat(node);
  const isMisplaced = isFolder(stat.mode) && (stat.parent !== folder || node === folder);
  if (isMisplaced || !isValidName(name)) throw damaged("a folder has a malformed entry");
  return stat;
}

/** As `mkdir -p`. Returns the folder. */
export async function makeFolders(volume: Volume, path: Buffer, mode = 0o755): Promise<Stat> {
  const make = (prefix: Buffer): Stat => {
    const { folder, name, stat } = volume.locate(prefix, true);
    if (stat && !isFolder(stat.mode)) throw refusal(prefix.length === path.length ? "EEXIST" : "ENOTDIR");
    return stat ?? volume.create(folder, name, S_IFDIR | (mode & PERMISSION_BITS), processOwner());
  };
  for (let end = path.indexOf(SLASH, 1); end > 0; end = path.indexOf(SLASH, end + 1)) {
    await whenReady(() => make(path.subarray(0, end)));
  }
  return whenReady(() => make(path));
}

/** As `rm -r`. Links are removed, never followed. `onFile` is told of each file before it goes. */
export async function removeTree(
  volume: Volume,
  folder: number,
  name: Buffer,
  onFile?: (stat: Stat) => void,
): Promise<void> {
  const stat = volume.lookup(folder, name);
  if (!stat) return;
  const removeOwnName = (): Promise<void> =>
    whenReady(() => (isFolder(stat.mode) ? volume.rmdir(folder, name) : volume.unlink(folder, name)));
  if (!isFolder(stat.mode)) onFile?.(stat);
  try {
    // Trying first means that a folder which may not go, such as ".bsfs", keeps its entries too.
    await removeOwnName();
    return;
  } catch (error) {
    if (!hasCode(error, "ENOTEMPTY")) throw error;
  }
  for await (const entry of entriesOf(volume, stat.number)) {
    statOfEntry(volume, stat.number, entry);
    await removeTree(volume, stat.number, entry.name, onFile);
  }
  await removeOwnName();
}
