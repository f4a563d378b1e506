import { KiB } from "../measure.js";
import { figureTable } from "../report.js";
import { Subject } from "../subject.js";
import type { Figure, Setting } from "./figure.js";
import { statLatency } from "./latency.js";
import { costPerFile, mountTime } from "./many-files.js";
import { deduplication, instantCopy, snapshotTime } from "./sharing.js";
import { idleMount, limits, newBlob, overwriteSpace, treeSpace } from "./space.js";
import { daemonStream, libraryStream } from "./streams.js";

export interface ScaleRow {
  id: string;
  measure(setting: Setting): Promise<Figure[]>;
}

/** The first four share one blob, and the later ones among them add files to it. */
export const SCALE_ROWS: ScaleRow[] = [
  { id: "files", measure: costPerFile },
  { id: "snapshot", measure: snapshotTime },
  { id: "mount", measure: mountTime },
  { id: "latency", measure: statLatency },
  { id: "stream", measure: daemonStream },
  { id: "library-stream", measure: libraryStream },
  { id: "tree-space", measure: treeSpace },
  { id: "overwrite", measure: (setting) => overwriteSpace(setting, 64 * KiB) },
  { id: "overwrite-4k", measure: (setting) => overwriteSpace(setting, 4 * KiB) },
  { id: "new-blob", measure: newBlob },
  { id: "idle", measure: idleMount },
  { id: "limits", measure: limits },
  { id: "copy", measure: instantCopy },
  { id: "dedup", measure: deduplication },
];

/** A row that fails is reported in `failures`, and the others go on. */
export async function measureScale(
  rows: ScaleRow[],
  setting: Setting,
  failures: string[],
): Promise<Figure[]> {
  const figures: Figure[] = [];
  for (const row of rows) {
    const began = Date.now();
    try {
      const measured = await row.measure(setting);
      figures.push(...measured);
      console.error(`${row.id} (${Math.round((Date.now() - began) / 1000)} s)\n${figureTable(measured)}\n`);
    } catch (error) {
      failures.push(`${row.id}: ${String(error)}`);
      console.error(failures.at(-1));
      await Subject.killAll();
    }
  }
  return figures;
}
