import { constants } from "node:fs";
import type { Unprivileged } from "./types.js";

export const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK, S_IXGRP } = constants;
export const S_ISUID = 0o4000;
export const S_ISGID = 0o2000;
export const PERMISSION_BITS = 0o7777;

const TYPES = new Set([S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK]);

export const isKnownType = (mode: number): boolean => TYPES.has(mode & S_IFMT);
export const isFolder = (mode: number): boolean => (mode & S_IFMT) === S_IFDIR;
export const isRegular = (mode: number): boolean => (mode & S_IFMT) === S_IFREG;
export const isSymlink = (mode: number): boolean => (mode & S_IFMT) === S_IFLNK;
export const isDevice = (mode: number): boolean => (mode & S_IFMT) === S_IFCHR || (mode & S_IFMT) === S_IFBLK;

/** Setgid without group execute grants nothing, so Linux lets the group's members keep it. */
export function withoutPrivileges(mode: number, gid: number, caller?: Unprivileged): number {
  if ((mode & (S_ISUID | S_ISGID)) === 0 || isFolder(mode)) return mode;
  const keepsSetgid = (mode & S_ISGID) !== 0 && (mode & S_IXGRP) === 0 && (caller?.isInGroup(gid) ?? true);
  return mode & ~(keepsSetgid ? S_ISUID : S_ISUID | S_ISGID);
}
