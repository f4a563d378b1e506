import { createReadStream, lstatSync } from "node:fs";
import { dirname } from "node:path";
import { joinPath, makeFolders } from "../../library/tree-walk.js";
import { isFolder } from "../../volume/mode.js";
import type { Volume } from "../../volume/volume.js";
import { defineCommand } from "../command.js";
import { yesOption } from "../confirm.js";
import { usageError } from "../exit.js";
import { lastName, topPlace } from "../files/host-place.js";
import { type Destination, Importer } from "../files/import.js";
import { concerning, Transfer } from "../files/transfer.js";
import { openOptions, withVolume } from "../open.js";
import { withProgress } from "../progress.js";

const STANDARD_INPUT = /^(-|\/dev\/stdin|\/(dev|proc\/self)\/fd\/0)$/;
/** What a shell's `<(command)` gives. It is a link, but its content is meant. */
const DESCRIPTOR = /^\/(dev|proc\/self)\/fd\/\d+$/;

/** Makes the missing folders of `path`. The result is a folder's node if `path` leads to one. */
async function prepare(volume: Volume, path: string): Promise<number | Destination> {
  await makeFolders(volume, Buffer.from(path.endsWith("/") ? path : dirname(path)));
  const { folder, name, stat } = volume.locate(Buffer.from(path), true);
  return stat && isFolder(stat.mode) ? stat.number : { folder, name, path: Buffer.from(path) };
}

async function put(volume: Volume, source: string, path: string, transfer: Transfer): Promise<void> {
  const importer = new Importer(volume, transfer);
  if (STANDARD_INPUT.test(source) || DESCRIPTOR.test(source)) {
    const to = path.endsWith("/") ? 0 : await concerning(path, () => prepare(volume, path));
    if (typeof to === "number") throw usageError(`${path} is a folder; give the new file's whole path`);
    return importer.copyStream(STANDARD_INPUT.test(source) ? process.stdin : createReadStream(source), to);
  }
  const stat = await concerning(source, () => lstatSync(source));
  if (stat.isFile()) transfer.total = stat.size;
  const [to, name] = [await concerning(path, () => prepare(volume, path)), lastName(source)];
  if (typeof to !== "number") await importer.copy(topPlace(source), to);
  else if (!name) await concerning(source, () => importer.copyEntries(topPlace(source), to, Buffer.from(path)));
  else await importer.copy(topPlace(source), { folder: to, name, path: joinPath(Buffer.from(path), name) });
  transfer.finish();
}

export const putCommand = defineCommand({
  name: "put",
  summary: "Copy a file or a folder into a blob",
  positionals: {
    blob: "The blob",
    source: "A file, a folder, or - for standard input",
    path: "Its path in the blob, or a folder there to put it in",
  },
  options: { ...yesOption, ...openOptions },
  examples: [
    ["put vault.bsfs ~/photos /", "Copy a folder with its modes, times, links, holes and xattrs"],
    ["put vault.bsfs - /dump.sql --key-file vault.key < dump.sql", "Store standard input"],
  ],
  async run(argv) {
    const { blob, source, path } = argv;
    if (path === "") throw usageError("the path in the blob is empty; use / for its root");
    const access = { readOnly: false, acl: true, inputTaken: STANDARD_INPUT.test(source) };
    await withVolume(blob, argv, access, (volume) =>
      withProgress("storing", (progress) => put(volume, source, path, new Transfer(argv, progress))),
    );
  },
});
