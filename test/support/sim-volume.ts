/** Volumes on the simulated device, and handling their files by path. */

import { whenReady } from "../../src/common/busy.js";
import { S_IFDIR, S_IFREG } from "../../src/volume/mode.js";
import { ROOT } from "../../src/volume/node-id.js";
import { type CreateOptions, type OpenOptions, Volume } from "../../src/volume/volume.js";
import type { SimDevice } from "./sim-device.js";
import { newKey } from "./system-area-device.js";

export const SIM_SECRET = newKey();
export const OWNER = { uid: 0, gid: 0 };
/** Small, so that little data crosses many blocks and pages are evicted. */
export const SIM_BLOCK_SIZE = 64 * 1024;
const CACHE_SIZE = 256 * 1024;
const WRITE_SIZE = 128 * 1024;

export function createVolume(device: SimDevice, options: Partial<CreateOptions> = {}): Promise<Volume> {
  const defaults = { slots: [{ secret: SIM_SECRET }], blockSize: SIM_BLOCK_SIZE, cacheSize: CACHE_SIZE };
  return Volume.create(device, { ...defaults, ...options });
}

/** Copies of a device share its location, so each would pass for a rollback of the last. */
export function openVolume(device: SimDevice, options: OpenOptions = {}): Promise<Volume> {
  return Volume.open(device, SIM_SECRET, { allowRollback: true, cacheSize: CACHE_SIZE, ...options });
}

export async function withVolume<T>(
  device: SimDevice,
  options: OpenOptions,
  work: (volume: Volume) => Promise<T>,
): Promise<T> {
  const volume = await openVolume(device, options);
  try {
    const result = await work(volume);
    await volume.close();
    return result;
  } catch (error) {
    await volume.close().catch(() => undefined);
    throw error;
  }
}

export function nodeAt(volume: Volume, path: string): number {
  return volume.resolve(Buffer.from(path), false).number;
}

/** Makes a folder if there is no `data`. */
export async function make(volume: Volume, path: string, data?: Buffer): Promise<number> {
  const { folder, name } = volume.locate(Buffer.from(path));
  const { number } = await whenReady(() =>
    volume.create(folder, name, data ? S_IFREG | 0o644 : S_IFDIR | 0o755, OWNER),
  );
  if (data) await write(volume, number, 0, data);
  return number;
}

export async function write(volume: Volume, node: number, offset: number, data: Buffer): Promise<void> {
  for (let at = 0; at < data.length; at += WRITE_SIZE) {
    await whenReady(() => volume.write(node, offset + at, data.subarray(at, at + WRITE_SIZE)));
  }
}

export async function unlink(volume: Volume, path: string): Promise<void> {
  const { folder, name } = volume.locate(Buffer.from(path));
  await whenReady(() => volume.unlink(folder, name));
}

export async function read(volume: Volume, node: number): Promise<Buffer> {
  const data = Buffer.allocUnsafe(volume.stat(node).size).fill(0xee);
  await volume.read(node, 0, data);
  return data;
}

/** Every path below a folder, with the node of each regular file. */
export function listAll(
  volume: Volume,
  folder = ROOT,
  prefix = "",
): [path: string, file: number | undefined][] {
  const found: [string, number | undefined][] = [];
  volume.list(folder, 2, ({ name, node, type }) => {
    const path = `${prefix}/${name.toString()}`;
    found.push([path, type === S_IFREG ? node : undefined]);
    if (type === S_IFDIR) found.push(...listAll(volume, node, path));
    return true;
  });
  return found;
}
