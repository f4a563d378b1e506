/** The small objects that a tenant hands out. */

import { check, checkOptions, toHostPath } from "./arguments.js";
import type { Connection } from "./rpc/connection.js";
import type { Mount, MountOptions, Snapshots } from "./types.js";

export function snapshotsOf(connection: Connection): Snapshots {
  const change = (action: "create" | "delete" | "restore") => async (name: string) => {
    await connection.call("changeSnapshot", action, check(name, "text", "a snapshot's name"));
  };
  return {
    create: change("create"),
    delete: change("delete"),
    restore: change("restore"),
    list: () => connection.call("listSnapshots"),
  };
}

export async function mountOn(connection: Connection, path: string, given: MountOptions): Promise<Mount> {
  const options = checkOptions(given, { readOnly: "flag", allowOther: "flag" });
  const { handle, folder } = await connection.call("mount", toHostPath(path, "the folder"), options);
  // While this call is pending the process stays alive, and `ended` keeps the connection from being collected.
  const ended = connection.callDirectly("whenUnmounted", handle).finally(() => connection);
  ended.catch(() => undefined);
  const unmount = async (): Promise<void> => {
    if (connection.isOpen) await connection.call("unmount", handle);
    await ended;
  };
  return { folder, ended, unmount, [Symbol.asyncDispose]: unmount };
}
