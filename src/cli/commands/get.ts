import { mkdirSync, statSync } from "node:fs";
import { joinPath } from "../../library/tree-walk.js";
import { isFolder } from "../../volume/mode.js";
import type { Volume } from "../../volume/volume.js";
import { defineCommand } from "../command.js";
import { yesOption } from "../confirm.js";
import { usageError } from "../exit.js";
import { Exporter } from "../files/export.js";
import { lastName, topPlace, withHostFolder } from "../files/host-place.js";
import { outputFile } from "../files/output-file.js";
import { concerning, Transfer } from "../files/transfer.js";
import { openOptions, withVolume } from "../open.js";
import { withProgress } from "../progress.js";

const STANDARD_OUTPUT = /^(-|\/dev\/stdout|\/(dev|proc\/self)\/fd\/1)$/;

async function get(volume: Volume, path: string, dest: string, transfer: Transfer): Promise<void> {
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
  if (!existing?.isDirectory()) await transfer.attempt(Buffer.from(dest), () => exporter.copy(stat, topPlace(dest)));
  else if (!name) await transfer.attempt(folder.path, () => exporter.copyEntries(stat.number, folder));
  else {
    await transfer.attempt(joinPath(folder.path, name), () =>
      withHostFolder(folder, (opened) => exporter.copy(stat, opened.child(name))),
    );
  }
  transfer.finish();
}

export const getCommand = defineCommand({
  name: "get",
  summary: "Copy a file or a folder out of a blob",
  positionals: {
    blob: "The blob",
    path: "A file or a folder in it",
    dest: "Its new path, a folder to put it in, or - for standard output",
  },
  options: { ...yesOption, ...openOptions },
  examples: [
    ["get vault.bsfs /photos .", "Copy a folder with its modes, times, links, holes and xattrs"],
    ["get vault.bsfs /.bsfs/snapshots/monday/a.txt a.txt", "Fetch a file from a snapshot"],
  ],
  async run(argv) {
    const { blob, path, dest } = argv;
    if (dest === "") throw usageError("the destination is empty; use . for this folder");
    await withVolume(blob, argv, { readOnly: true, acl: true }, (volume) =>
      STANDARD_OUTPUT.test(dest)
        ? outputFile(volume, path)
        : withProgress("fetching", (progress) => get(volume, path, dest, new Transfer(argv, progress))),
    );
  },
});
