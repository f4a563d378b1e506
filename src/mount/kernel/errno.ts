import { constants } from "node:os";
import { isErrnoCode, toBsfsError } from "../../common/errors.js";

export const { errno: Errno } = constants;

/** The errno that a program gets for a failure, as a positive number. Damage and our own faults are `EIO`. */
export function toErrno(error: unknown): number {
  const { code } = toBsfsError(error);
  if (code === "INVALID_ARGUMENT") return Errno.EINVAL;
  // ENOSYS would make the kernel stop sending that kind of request, and count every later fsync as done.
  return isErrnoCode(code) && code !== "ENOSYS" ? Errno[code] : Errno.EIO;
}
