/** Draws a blob's blocks, a partition to a row. The picture holds no text from the blob or the user. */

import type { BlockMap, BlockRole } from "../tenant/reports.js";
import { formatSize } from "./units.js";

type Block = BlockMap["blocks"][number];

/** In the order of the legend. The colours stay apart for the colour-blind. */
const ROLES: Record<BlockRole, { label: string; colour: string }> = {
  data: { label: "file data", colour: "#0072b2" },
  pages: { label: "BAT and index", colour: "#e69f00" },
  snapshot: { label: "snapshots only", colour: "#009e73" },
  log: { label: "intent log", colour: "#cc79a7" },
  reserve: { label: "reserve", colour: "#9aa4ad" },
  system: { label: "system", colour: "#24292f" },
  free: { label: "free", colour: "#eaeef2" },
};

/** Drawn pale, and solid as far as they are filled. */
const FILLED_ROLES = new Set<BlockRole>(["data", "pages", "snapshot"]);

/** A larger blob gets several blocks to a cell. */
const MAX_ROWS = 256;

const CELL = { width: 11, height: 18, gap: 2 };
const MARGIN = { left: 56, top: 64, right: 20, bottom: 44 };
const MIN_FILL_HEIGHT = 2;
const LETTER_WIDTH = 6.4;

export function drawBlockMap({ blocks, blockSize, blocksPerPartition: columns }: BlockMap): string {
  const partitions = Math.ceil(blocks.length / columns);
  const perCell = Math.ceil(partitions / MAX_ROWS);
  const rows = Math.ceil(partitions / perCell);
  const width = MARGIN.left + columns * (CELL.width + CELL.gap) + MARGIN.right;
  const height = top(rows) + MARGIN.bottom;
  const shapes: string[] = [];
  for (let cell = 0; cell * perCell < blocks.length; cell++) {
    const [row, column] = [Math.floor(cell / columns), cell % columns];
    if (column === 0)
      shapes.push(text(MARGIN.left - 8, top(row) + 13, `${row * perCell}`, 'text-anchor="end"'));
    const block = merge(blocks.slice(cell * perCell, (cell + 1) * perCell));
    shapes.push(drawCell(MARGIN.left + column * (CELL.width + CELL.gap), top(row), block, blockSize));
  }
  const title = `${formatSize(blocks.length * blockSize)} in blocks of ${formatSize(blockSize)}`;
  const scale = perCell === 1 ? "A row is a partition and a cell is a block" : `A cell is ${perCell} blocks`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12" fill="#57606a">`,
    `<title>BSFS block map</title>`,
    rectangle(0, 0, width, height, 'fill="#fff"'),
    text(MARGIN.left, 28, title, 'font-size="16" font-weight="bold" fill="#24292f"'),
    text(MARGIN.left, 48, `${scale}, solid as far as it is in use.`),
    ...shapes,
    ...drawLegend(top(rows) + 14, blocks),
    "</svg>\n",
  ].join("\n");
}

function top(row: number): number {
  return MARGIN.top + row * (CELL.height + CELL.gap);
}

/** The role of the fullest block, and the mean use. */
function merge(blocks: Block[]): Block {
  const { role } = blocks.reduce((best, block) => (block.usedBytes > best.usedBytes ? block : best));
  return { role, usedBytes: blocks.reduce((sum, block) => sum + block.usedBytes, 0) / blocks.length };
}

function drawCell(x: number, y: number, { role, usedBytes }: Block, blockSize: number): string {
  const paint = `fill="${ROLES[role].colour}"`;
  const share = FILLED_ROLES.has(role) ? Math.min(usedBytes / blockSize, 1) : 1;
  const solid = share === 0 ? 0 : Math.max(Math.round(share * CELL.height), MIN_FILL_HEIGHT);
  const pale = CELL.height - solid;
  return (
    (pale > 0 ? rectangle(x, y, CELL.width, pale, `${paint} opacity=".3"`) : "") +
    (solid > 0 ? rectangle(x, y + pale, CELL.width, solid, paint) : "")
  );
}

function drawLegend(y: number, blocks: Block[]): string[] {
  let x = MARGIN.left;
  return Object.entries(ROLES).flatMap(([role, { label, colour }]) => {
    const count = blocks.reduce((sum, block) => sum + Number(block.role === role), 0);
    if (count === 0) return [];
    const caption = `${label} ${count}`;
    const entry = rectangle(x, y, 12, 12, `fill="${colour}"`) + text(x + 17, y + 10, caption);
    x += 32 + Math.ceil(caption.length * LETTER_WIDTH);
    return entry;
  });
}

function rectangle(x: number, y: number, width: number, height: number, paint: string): string {
  return `<rect x="${x}" y="${y}" width="${width}" height="${height}" ${paint}/>`;
}

function text(x: number, y: number, content: string, style?: string): string {
  return `<text x="${x}" y="${y}"${style === undefined ? "" : ` ${style}`}>${content}</text>`;
}
