/** How the key commands get at a blob. Unlike the others, they still need the secret once it is open. */

import type { Secret } from "../blob/secret.js";
import { readHeader } from "../blob/system-area.js";
import { headerAt } from "../library/read-header.js";
import { tenantLocation } from "../library/store-names.js";
import type { TenantAccess } from "../library/store-rotation.js";
import { listTenants } from "../library/store-tenants.js";
import { keyAdmin, type KeyAdmin } from "../mount/key-admin.js";
import type { Device } from "../native/device.js";
import { forbidCoreDumps } from "../native/process.js";
import { Engine } from "../tenant/engine.js";
import { findMountOf, withAdmin, withDevice, type OpenFlags } from "./open.js";

/** A blob that is missing, foreign or in use is refused before `getSecret` can prompt. */
export function withEngine<T>(
  blob: string,
  argv: OpenFlags,
  getSecret: () => Promise<Secret>,
  work: (engine: Engine, secret: Secret) => Promise<T>,
): Promise<T> {
  forbidCoreDumps();
  const open = async (device: Device): Promise<T> => {
    readHeader(device);
    const secret = await getSecret();
    const engine = await Engine.open(device, secret, { allowRollback: argv.allowRollback });
    const result = await work(engine, secret).catch(async (error: unknown) => {
      await engine.close().catch(() => undefined);
      throw error;
    });
    await engine.close();
    return result;
  };
  return withDevice(blob, "write", open, argv);
}

/** Works through the daemon if the blob is mounted, and then asks for no secret. */
export async function withKeys(
  blob: string,
  argv: OpenFlags,
  getSecret: () => Promise<Secret>,
  work: (keys: KeyAdmin, openedWith?: Secret) => Promise<void>,
): Promise<void> {
  forbidCoreDumps();
  return argv.takeOver !== true && (await findMountOf(blob))
    ? withAdmin(blob, argv, { readOnly: false }, work)
    : withEngine(blob, argv, getSecret, (engine, secret) => work(keyAdmin(engine), secret));
}

export function accessTo(store: string): TenantAccess {
  return {
    list: () => listTenants(store),
    header: (tenant) => headerAt(tenantLocation(store, tenant)),
    change: (tenant, secret, work) =>
      withKeys(tenantLocation(store, tenant), {}, () => Promise.resolve(secret), work),
  };
}
