import { mkdirSync, statSync } from "node:fs";
import { joinPath } from "../../library/tree-walk.js";
import { isFolder } from "../../volume/mode.js";
import type { Volume } from "../../volume/volume.js";
import { usageError } from "../exit.js";
import { Exporter } from "./export.js";
import { lastName, topPlace, withHostFolder } from "./host-place.js";
import { concerning, type Transfer } from "./transfer.js";

export async function get(volume: Volume, path: string, dest: string, transfer: Transfer): Promise<void> {
  const stat = await concerning(path, () => volume.resolve(Buffer.from(path), false));
  const existing = await concerning(dest, () => {
    if (dest.endsWith("/")) mkdirSync(dest, { recursive: true });
    return statSync(dest, { throwIfNoEntry: false });
  });
  if (existing && !existing.isFile() && !existing.isDirectory()) {
    throw usageError(`${dest} is a device or a pipe; give - as the destination and redirect the output`);
  }
  if (!isFolder(stat.mode)) transfer.total = stat.storedBytes;
  const exporter = new Exporter(volume, transfer);
  const name = lastName(path);
  // The slash makes a link that the user named lead to its folder.
  const folder = topPlace(dest.endsWith("/") ? dest : `${dest}/`);
  if (!existing?.isDirectory())
    await transfer.attempt(Buffer.from(dest), () => exporter.copy(stat, topPlace(dest)));
  else if (!name) await transfer.attempt(folder.path, () => exporter.copyEntries(stat.number, folder));
  else {
    await transfer.attempt(joinPath(folder.path, name), () =>
      withHostFolder(folder, (opened) => exporter.copy(stat, opened.child(name))),
    );
  }
  transfer.finish();
}
