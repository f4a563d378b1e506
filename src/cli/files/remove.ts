import { whenReady } from "../../common/busy.js";
import { removeTree } from "../../library/tree-walk.js";
import { Drafts } from "../../library/worker/drafts.js";
import { isDots } from "../../volume/directory-index.js";
import { isFolder } from "../../volume/mode.js";
import { FILES_FOLDER } from "../../volume/node-id.js";
import { refusal } from "../../volume/refusal.js";
import { formatId } from "../../volume/uuid-text.js";
import type { Volume } from "../../volume/volume.js";
import { confirm } from "../confirm.js";
import { usageError } from "../exit.js";
import { withProgress } from "../progress.js";
import { about, concerning } from "./transfer.js";

export async function remove(
  volume: Volume,
  path: string,
  argv: Partial<Record<"recursive" | "yes", boolean>>,
): Promise<void> {
  const { folder, name, stat } = await concerning(path, () => volume.locate(Buffer.from(path)));
  if (!stat) throw about(path, refusal("ENOENT"));
  if (isDots(name)) throw usageError(`${path} cannot be deleted; name what is in it`);
  if (isFolder(stat.mode) && !argv.recursive)
    throw usageError(`${path} is a folder; add -r to delete it whole`);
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
}
