/** How commands get at a blob. The engine is loaded only when this process has to open one itself. */

import { wipeSecret } from "../blob/secret.js";
import { BsfsError } from "../common/errors.js";
import type { Admin } from "../mount/admin.js";
import { findLiveMounts, type LiveMount } from "../mount/control/client.js";
import type { Device } from "../native/device.js";
import type { Volume } from "../volume/volume.js";
import type { Flags } from "./command.js";
import { readSecret, secretOptions } from "./secrets/index.js";

export const accessOptions = {
  "allow-rollback": {
    type: "boolean",
    describe: "Accept a blob older than last seen, such as a restored backup",
  },
  "take-over": { type: "boolean", describe: "On a cluster, fence the blob's current writer" },
} as const;

/** For every command that opens an existing blob. */
export const openOptions = { ...secretOptions, ...accessOptions } as const;

export type OpenFlags = Partial<Flags<typeof openOptions>>;

export interface Access {
  readOnly: boolean;
  /** Open in spite of damage, in order to repair it. */
  salvage?: boolean;
  /** Let ACLs be read and set. */
  acl?: boolean;
  /** Standard input carries data, so it cannot carry the secret. */
  inputTaken?: boolean;
}

/** Runs `work`, then `close`. If both fail, the first failure is the one reported. */
async function andClose<T>(work: () => T | Promise<T>, close: () => Promise<void>): Promise<T> {
  let result: T;
  try {
    result = await work();
  } catch (error) {
    await close().catch(() => undefined);
    throw error;
  }
  await close();
  return result;
}

/** The locked bytes of a blob, with no key. */
export async function withDevice<T>(
  blob: string,
  mode: "read" | "write",
  work: (device: Device) => T | Promise<T>,
  { takeOver }: Pick<OpenFlags, "takeOver"> = {},
): Promise<T> {
  const { openBlob } = await import("../mount/open-blob.js");
  const device = await openBlob(blob, { mode, takeOver });
  return andClose(
    () => work(device),
    () => device.close(),
  );
}

/** Opens a blob that is not mounted. One that is missing, foreign or in use is refused before any prompt. */
export async function withVolume<T>(
  blob: string,
  argv: OpenFlags,
  { readOnly, salvage, acl, inputTaken }: Access,
  work: (volume: Volume) => T | Promise<T>,
): Promise<T> {
  const { Volume } = await import("../volume/volume.js");
  const { readHeader } = await import("../blob/system-area.js");
  const { forbidCoreDumps } = await import("../native/process.js");
  forbidCoreDumps();
  const open = async (device: Device): Promise<T> => {
    readHeader(device);
    const secret = await readSecret(argv, { blob, inputTaken });
    const options = { readOnly, salvage, acl, allowRollback: argv.allowRollback };
    const volume = await Volume.open(device, secret, options).finally(() => wipeSecret(secret));
    return andClose(
      () => work(volume),
      () => volume.close(),
    );
  };
  return withDevice(blob, readOnly ? "read" : "write", open, argv);
}

/** This user's mount of `blob`, if there is one. */
export async function findMountOf(blob: string): Promise<LiveMount | undefined> {
  const { canonicalLocation } = await import("../native/open-device.js");
  const mounts = await findLiveMounts({ blob: canonicalLocation(blob) });
  return mounts.find(({ facts }) => facts.snapshot === null) ?? mounts[0];
}

/** Works through the daemon if the blob is mounted, which takes no secret, and otherwise opens it. */
export async function withAdmin<T>(
  blob: string,
  argv: OpenFlags,
  access: Access,
  work: (admin: Admin) => Promise<T>,
): Promise<T> {
  const mount = argv.takeOver === true ? undefined : await findMountOf(blob);
  if (mount === undefined) {
    const { localAdmin } = await import("../mount/admin.js");
    return withVolume(blob, argv, access, (volume) => work(localAdmin(volume)));
  }
  const { readOnly, folder } = mount.facts;
  if (readOnly && !access.readOnly) {
    throw new BsfsError(
      "IN_USE",
      `${blob} is in use: it is mounted read-only on ${folder}; unmount it first`,
    );
  }
  return work(mount.control);
}
