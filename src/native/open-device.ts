import type { OpenOptions, SparseDevice } from "./addon-device.js";
import { canonicalPath, listFiles, openFile, removeFile } from "./file-backend.js";

export type { OpenMode, OpenOptions, SparseDevice } from "./addon-device.js";

/** Opens and locks a blob. Fails with `BLOB_MISSING`, `NOT_A_BLOB`, `IN_USE` or, when creating, `EEXIST`. */
export async function openDevice(location: string, options: OpenOptions): Promise<SparseDevice> {
  return await openFile(location, options);
}

/** Deletes a blob that nobody has open, the caller included. */
export async function removeDevice(location: string): Promise<void> {
  await removeFile(location);
}

/** The names, sorted, of the files in a folder or the images in `rbd:POOL`. */
export function listDevices(store: string): Promise<string[]> {
  return Promise.resolve().then(() => listFiles(store).sort());
}

/** One spelling for each place, whether or not a blob is there. */
export function canonicalLocation(location: string): string {
  return canonicalPath(location);
}
