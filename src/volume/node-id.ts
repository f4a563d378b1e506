/**
 * A node id is a view index times 2^41 plus a file number. View 0 is what the volume has as its root,
 * the last view holds the folders of `.bsfs`, and those between are lent to snapshots.
 */

import { MAX_FILE_NUMBER } from "../tenant/file-record.js";

export const ROOT = 1;
export const CONTROL_VIEW = 2 ** 53 / MAX_FILE_NUMBER - 1;

export const nodeId = (view: number, file: number): number => view * MAX_FILE_NUMBER + file;
export const viewOf = (node: number): number => Math.floor(node / MAX_FILE_NUMBER);
export const fileOf = (node: number): number => node - viewOf(node) * MAX_FILE_NUMBER;

const CONTROL_NAME = Buffer.from(".bsfs");
export const CONTROL_FOLDER = nodeId(CONTROL_VIEW, 1);
export const SNAPSHOTS_FOLDER = nodeId(CONTROL_VIEW, 2);
export const FILES_FOLDER = nodeId(CONTROL_VIEW, 3);

export const isControl = (node: number): boolean => node >= CONTROL_FOLDER;

/** Whether a folder's entries change with no announcement, so that nothing about it may be cached. */
export const isVolatile = (node: number): boolean => node === SNAPSHOTS_FOLDER || node === FILES_FOLDER;

export const namesControlFolder = (folder: number, name: Buffer): boolean =>
  folder === ROOT && name.length === CONTROL_NAME.length && name.equals(CONTROL_NAME);
