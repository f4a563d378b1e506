import { randomBytes } from "node:crypto";
import { closeSync, constants, openSync } from "node:fs";
import { joinPath } from "../../library/tree-walk.js";

/** A file of the host. */
export interface HostPlace {
  /** For system calls. Below the top it starts at an open folder, so it is short and no link can divert it. */
  readonly handle: Buffer;
  /** As the user knows it. */
  readonly path: Buffer;
}

export const topPlace = (path: string): HostPlace => ({ handle: Buffer.from(path), path: Buffer.from(path) });

export interface HostFolder extends HostPlace {
  child(name: Buffer): HostPlace;
}

/** Node has no `openat`; a path through /proc/self/fd does the same. */
export async function withHostFolder(
  place: HostPlace,
  work: (folder: HostFolder) => Promise<void>,
): Promise<void> {
  const descriptor = openSync(
    place.handle,
    constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW,
  );
  const handle = Buffer.from(`/proc/self/fd/${descriptor}/`);
  const child = (name: Buffer): HostPlace => ({
    handle: joinPath(handle, name),
    path: joinPath(place.path, name),
  });
  await work({ handle, path: place.path, child }).finally(() => closeSync(descriptor));
}

/** A replacement is made under this name and then renamed, so that a failure leaves the old file whole. */
export function interimName(): Buffer {
  return Buffer.from(`.bsfs-new-${randomBytes(8).toString("hex")}`);
}

/** The name that a copy of `path` gets inside a folder; none if it is the folder's content that is meant. */
export function lastName(path: string): Buffer | undefined {
  const name = path.replace(/\/+$/, "").split("/").at(-1) ?? "";
  return ["", ".", ".."].includes(name) ? undefined : Buffer.from(name);
}
