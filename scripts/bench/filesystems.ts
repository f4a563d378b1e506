/** The contestants, each at its defaults. Only passphrase stretching is turned down, which no workload times. */

import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { run } from "./measure.js";

export interface Places {
  /** The folder that holds whatever the filesystem stores. */
  backing: string;
  folder: string;
  keyFile: string;
}

export interface Filesystem {
  name: string;
  role: "bsfs" | "peer" | "limit";
  create?(places: Places, flags: string[]): void;
  /** The command that mounts it; none for the plain disk. */
  serve?: (places: Places) => string[];
  /** Otherwise the command itself serves the mount. */
  leavesDaemon?: boolean;
  /** Waiting this long stands in for a fresh mount. Whatever cache survives can only favour the peer. */
  cacheLifetimeMs?: number;
}

export const BSFS_COMMAND = [
  process.execPath,
  fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url)),
];

export const blobIn = (backing: string): string => join(backing, "blob.bsfs");

function bsfs(name: string, driver: string): Filesystem {
  const target = ({ backing, keyFile }: Places): string[] => [blobIn(backing), "--key-file", keyFile];
  return {
    name,
    role: "bsfs",
    create: (places, flags) => run([...BSFS_COMMAND, "init", ...target(places), ...flags]),
    serve: (places) => [...BSFS_COMMAND, "mount", ...target(places), places.folder, "--driver", driver],
    leavesDaemon: true,
  };
}

export const BSFS = bsfs("bsfs", "kernel");

/** A peer's name is also that of its program and of its Debian package. Each gets the key on standard input. */
export const FILESYSTEMS: Filesystem[] = [
  BSFS,
  bsfs("bsfs-fuse-native", "fuse-native"),
  {
    name: "gocryptfs",
    role: "peer",
    create: ({ backing, keyFile }) =>
      run(["gocryptfs", "-init", "-scryptn", "10", "-passfile", keyFile, backing]),
    serve: ({ backing, folder, keyFile }) => ["gocryptfs", "-fg", "-passfile", keyFile, backing, folder],
  },
  {
    name: "securefs",
    role: "peer",
    create: ({ backing, keyFile }) =>
      run([
        "securefs",
        "create",
        "--pbkdf",
        "pkcs5-pbkdf2-hmac-sha256",
        "-r",
        "1",
        "--keyfile",
        keyFile,
        backing,
      ]),
    serve: ({ backing, folder, keyFile }) => ["securefs", "mount", "--keyfile", keyFile, backing, folder],
  },
  {
    name: "encfs",
    role: "peer",
    serve: ({ backing, folder }) => ["encfs", "-f", "--standard", "--stdinpass", backing, folder],
  },
  {
    name: "cryfs",
    role: "peer",
    serve: ({ backing, folder }) => ["cryfs", "-f", backing, folder],
    // Its passphrase stretching cannot be turned down and takes many seconds a mount. The kernel keeps
    // its names and attributes for a second, and its data until the next open.
    cacheLifetimeMs: 1050,
  },
  { name: "plain", role: "limit" },
];

/** Keeps the contestants off the network and out of the user's home. */
export function isolate(scratch: string): void {
  Object.assign(process.env, {
    XDG_STATE_HOME: join(scratch, "state"),
    CRYFS_LOCAL_STATE_DIR: join(scratch, "state", "cryfs"),
    CRYFS_NO_UPDATE_CHECK: "true",
    CRYFS_FRONTEND: "noninteractive",
  });
}
