import { whenReady } from "../../common/busy.js";
import { removeTree } from "../../library/tree-walk.js";
import { Drafts } from "../../library/worker/drafts.js";
import { isDots } from "../../volume/directory-index.js";
import { isFolder } from "../../volume/mode.js";
import { FILES_FOLDER } from "../../volume/node-id.js";
import { refusal } from "../../volume/refusal.js";
import { formatId } from "../../volume/uuid-text.js";
import { defineCommand } from "../command.js";
import { confirm, yesOption } from "../confirm.js";
import { usageError } from "../exit.js";
import { about, concerning } from "../files/transfer.js";
import { openOptions, withVolume } from "../open.js";
import { withProgress } from "../progress.js";

export const rmCommand = defineCommand({
  name: "rm",
  summary: "Delete a file or a folder of a blob",
  positionals: { blob: "The blob", path: "A file or a folder in it, or /.bsfs/files/UUID" },
  options: {
    recursive: { type: "boolean", alias: ["r", "R"], describe: "Delete a folder with all that it holds" },
    ...yesOption,
    ...openOptions,
  },
  examples: [["rm vault.bsfs /old -r --yes", "Delete a folder without being asked"]],
  run: (argv) =>
    withVolume(argv.blob, argv, { readOnly: false }, async (volume) => {
      const { path } = argv;
      const { folder, name, stat } = await concerning(path, () => volume.locate(Buffer.from(path)));
      if (!stat) throw about(path, refusal("ENOENT"));
      if (isDots(name)) throw usageError(`${path} cannot be deleted; name what is in it`);
      if (isFolder(stat.mode) && !argv.recursive) throw usageError(`${path} is a folder; add -r to delete it whole`);
      await confirm(argv, `this deletes ${path}${isFolder(stat.mode) ? " and all that it holds" : ""}`);
      await concerning(path, async () => {
        if (folder === FILES_FOLDER) {
          return whenReady(() => new Drafts(volume).publishAll(new Map([[formatId(stat.id), null]])));
        }
        let done = 0;
        await withProgress("deleting", (progress) =>
          removeTree(volume, folder, name, ({ storedBytes }) => progress((done += storedBytes), 0)),
        );
      });
    }),
});
