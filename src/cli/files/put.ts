import { createReadStream, lstatSync } from "node:fs";
import { dirname } from "node:path";
import { hasCode } from "../../common/errors.js";
import { joinPath, makeFolders } from "../../library/tree-walk.js";
import { isFolder } from "../../volume/mode.js";
import type { Volume } from "../../volume/volume.js";
import { usageError } from "../exit.js";
import { lastName, topPlace } from "./host-place.js";
import { type Destination, Importer } from "./import.js";
import { concerning, type Transfer } from "./transfer.js";

/** What a shell's `<(command)` gives. It is a link, but its content is meant. */
const DESCRIPTOR = /^\/(dev|proc\/self)\/fd\/\d+$/;

function folderAt(volume: Volume, path: Buffer): number | undefined {
  try {
    const { number, mode } = volume.resolve(path);
    return isFolder(mode) ? number : undefined;
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR", "ELOOP")) return undefined;
    throw error;
  }
}

/** Makes the missing folders of `text`. The result is a folder's node if it leads to one. */
function prepare(volume: Volume, text: string): Promise<number | Destination> {
  return concerning(text, async () => {
    const path = Buffer.from(text);
    await makeFolders(volume, text.endsWith("/") ? path : Buffer.from(dirname(text)));
    return folderAt(volume, path) ?? { ...volume.locate(path), path };
  });
}

/** `source` is undefined for standard input. */
export async function put(
  volume: Volume,
  source: string | undefined,
  path: string,
  transfer: Transfer,
): Promise<void> {
  const importer = new Importer(volume, transfer);
  if (source === undefined || DESCRIPTOR.test(source)) {
    const to = path.endsWith("/") ? undefined : await prepare(volume, path);
    if (typeof to !== "object") throw usageError(`${path} is a folder; give the new file's whole path`);
    return concerning(path, () =>
      importer.copyStream(source === undefined ? process.stdin : createReadStream(source), to),
    );
  }
  const stat = await concerning(source, () => lstatSync(source));
  if (stat.isFile()) transfer.total = stat.size;
  const [from, to, name] = [topPlace(source), await prepare(volume, path), lastName(source)];
  if (typeof to === "object") await importer.copy(from, to);
  else if (name) await importer.copy(from, { folder: to, name, path: joinPath(Buffer.from(path), name) });
  else await transfer.attempt(from.path, () => importer.copyEntries(from, to, Buffer.from(path)));
  transfer.finish();
}
