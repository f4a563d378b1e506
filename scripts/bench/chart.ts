import type { Comparison } from "./compare.js";

const COLOURS: Record<string, string> = {
  bsfs: "#0b62d6",
  "bsfs-fuse-native": "#8dbcf5",
  gocryptfs: "#e08a1e",
  securefs: "#3d9a5f",
  encfs: "#a56cc1",
  cryfs: "#c9514a",
  plain: "#b5b5b5",
};
const [WIDTH, LEFT, TOP, BAR, GAP] = [960, 310, 70, 11, 14];
/** Bars end at this speed-up; their label gives the true figure. */
const LONGEST = 5;
const UNIT = (WIDTH - LEFT - 130) / LONGEST;

function text(x: number, y: number, content: string, attributes = ""): string {
  const escaped = content.replace(/[<>&]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<text x="${x.toFixed(1)}" y="${y}" ${attributes}>${escaped}</text>`;
}

function bar(x: number, y: number, width: number, name: string): string {
  return `<rect x="${x}" y="${y}" width="${width.toFixed(1)}" height="${BAR - 1}" fill="${COLOURS[name]}"/>`;
}

/** A group of bars for each workload: speed relative to the fastest peer, so longer is faster. */
export function chart(results: Comparison[], names: string[]): string {
  const groupHeight = names.length * BAR + GAP;
  const height = TOP + results.length * groupHeight;
  const legend = names.map((name, i) => bar(20 + i * 132, 40, BAR, name) + text(36 + i * 132, 49, name));
  const groups = results.flatMap(({ title, speedUps, medians }, row) => {
    const top = TOP + row * groupHeight;
    const bars = names.map((name, i) => {
      const [speedUp, time] = [speedUps[name], medians[name]];
      if (speedUp === undefined || time === undefined) return "";
      const width = Math.min(speedUp, LONGEST) * UNIT;
      const label = `${speedUp.toFixed(2)}× (${time.toFixed(2)} s)`;
      const y = top + i * BAR;
      return bar(LEFT, y, width, name) + text(LEFT + width + 5, y + 9, label, 'font-size="10"');
    });
    return [text(LEFT - 10, top + groupHeight / 2, title, 'text-anchor="end"'), ...bars];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    text(
      20,
      24,
      `Speed relative to the fastest peer (longer is faster; bars stop at ${LONGEST}×)`,
      'font-size="15"',
    ),
    ...legend,
    `<path d="M${LEFT + UNIT} ${TOP - 6}V${height}" stroke="#999" stroke-dasharray="3"/>`,
    ...groups,
    "</svg>\n",
  ].join("\n");
}
