import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { constants } from "node:os";
import { fileURLToPath } from "node:url";
import { BsfsError, type ErrorCode, isErrnoCode } from "../common/errors.js";

interface Core {
  /** The addon makes its errors with `create`, from an errno or a code of ours. */
  setErrorFactory(create: (code: number | ErrorCode, message: string) => BsfsError): void;
}

const PACKAGE_FOLDER = fileURLToPath(new URL("../..", import.meta.url));

let loaded: Core | undefined;

/**
 * The addon's exports, loaded at the first call so that `--help` works without a build.
 * Each file of this folder declares the part that it uses, and casts to it.
 */
export function loadAddon(): unknown {
  if (loaded === undefined) {
    loaded = requireAddon();
    loaded.setErrorFactory(createError);
  }
  return loaded;
}

function requireAddon(): Core {
  // The variable is for the tests, which also run against a build with sanitizers.
  const path = process.env.BSFS_TEST_ADDON ?? `${PACKAGE_FOLDER}native/build/Release/bsfs.node`;
  try {
    return createRequire(import.meta.url)(path) as Core;
  } catch (cause) {
    const reason = cause instanceof Error ? cause.message.split("\n", 1).join("") : String(cause);
    const fault = existsSync(path) ? `does not load (${reason})` : "is not built";
    const folder = `'${PACKAGE_FOLDER.replaceAll("'", String.raw`'\''`)}'`;
    const advice = `run: npm run build:addon --prefix ${folder}`;
    throw new BsfsError("UNAVAILABLE", `the native addon of BSFS ${fault}; ${advice}`, { cause });
  }
}

function createError(code: number | ErrorCode, message: string): BsfsError {
  if (typeof code === "string") return new BsfsError(code, message);
  const name = Object.entries(constants.errno).find(([, number]) => number === code)?.[0];
  return new BsfsError(isErrnoCode(name) ? name : "EIO", message);
}
