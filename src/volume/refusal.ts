import { BsfsError } from "../common/errors.js";

const CAUSES = {
  E2BIG: "the value is too large",
  EEXIST: "it already exists",
  EFBIG: "the file would be too large",
  EINVAL: "invalid argument",
  EISDIR: "it is a folder",
  ELOOP: "too many levels of symbolic links",
  EMLINK: "too many links",
  ENAMETOOLONG: "the name is too long",
  ENFILE: "too many deleted snapshots are still in use",
  ENODATA: "no such extended attribute",
  ENOENT: "no such file or folder",
  ENOSPC: "the file has too many extended attributes",
  ENOTDIR: "not a folder",
  ENOTEMPTY: "the folder is not empty",
  EOPNOTSUPP: "operation not supported",
  EPERM: "operation not permitted",
  ERANGE: "the name is empty or too long",
  EROFS: "it is read-only",
  ESTALE: "the file no longer exists",
  EXDEV: "a snapshot's files cannot be linked",
} as const;

/** The message names no file, since it may reach a log. */
export function refusal(code: keyof typeof CAUSES): BsfsError {
  return new BsfsError(code, CAUSES[code]);
}
