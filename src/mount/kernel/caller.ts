import { readFileSync } from "node:fs";
import type { Maker, Unprivileged } from "../../volume/types.js";
import type { Request } from "./request.js";

export function makerOf(request: Request, umask: number): Maker {
  return { uid: request.uid, gid: request.gid, umask };
}

export function unprivileged(request: Request): Unprivileged {
  return {
    isInGroup: (gid) => request.uid === 0 || request.gid === gid || groupsOf(request.pid).includes(gid),
  };
}

/** A request names only one group. The rest matter only for a setgid file that its group cannot run. */
function groupsOf(pid: number): number[] {
  try {
    const groups = /^Groups:(.*)$/m.exec(readFileSync(`/proc/${pid}/status`, "latin1"))?.[1];
    return groups?.match(/\d+/g)?.map(Number) ?? [];
  } catch {
    // The caller is gone or hidden from us, and clearing the bit is the safe side.
    return [];
  }
}
