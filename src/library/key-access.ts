/** Reaches a blob's key slots: through its daemon if it is mounted, and otherwise by opening it. */

import { readHeader } from "../blob/anchor.js";
import type { Header } from "../blob/header.js";
import type { Secret } from "../blob/secret.js";
import { findLiveMounts } from "../mount/control/client.js";
import { keyAdmin, type KeyAdmin } from "../mount/key-admin.js";
import { openBlob } from "../mount/open-blob.js";
import { canonicalLocation } from "../native/open-device.js";
import { Engine } from "../tenant/engine.js";

export interface AccessOptions {
  readonly allowRollback?: boolean | undefined;
  readonly takeOver?: boolean | undefined;
}

export async function mountedKeys(location: string): Promise<KeyAdmin | undefined> {
  const [mount] = await findLiveMounts({ blob: canonicalLocation(location) });
  return mount?.control;
}

/** Takes no key, and authenticates nothing unless the blob is mounted. */
export async function headerAt(location: string): Promise<Header> {
  const mounted = await mountedKeys(location);
  if (mounted) return mounted.readHeader();
  const device = await openBlob(location, { mode: "read" });
  try {
    return readHeader(device);
  } finally {
    await device.close();
  }
}

export async function withEngine<T>(
  location: string,
  secret: Secret,
  { allowRollback, takeOver }: AccessOptions,
  work: (engine: Engine) => Promise<T>,
): Promise<T> {
  const device = await openBlob(location, { mode: "write", takeOver });
  const engine = await Engine.open(device, secret, { allowRollback });
  let result: T;
  try {
    result = await work(engine);
  } catch (error) {
    // The first failure is the one to report.
    await engine.close().catch(() => undefined);
    throw error;
  }
  await engine.close();
  return result;
}

/** `secret` opens the blob if it is not mounted. It is never sent to a daemon. */
export async function withKeys<T>(
  location: string,
  secret: Secret,
  options: AccessOptions,
  work: (keys: KeyAdmin) => Promise<T>,
): Promise<T> {
  const mounted = await mountedKeys(location);
  return mounted ? work(mounted) : withEngine(location, secret, options, (engine) => work(keyAdmin(engine)));
}
