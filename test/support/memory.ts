import * as fs from "node:fs";

/** Whether the writable memory of a daemon that this test started holds each of `needles`. */
export function memoryHolds(pid: number, needles: (Buffer | string)[]): boolean[] {
  const found = needles.map(() => false);
  const memory = fs.openSync(`/proc/${pid}/mem`, "r");
  const regions = fs
    .readFileSync(`/proc/${pid}/smaps`, "utf8")
    .matchAll(/^(\w+)-(\w+) (\S+) [^]*?^Rss: +(\d+)/gm);
  for (const [, from, to, access = "", resident] of regions) {
    if (!access.startsWith("rw") || resident === "0") continue;
    const region = Buffer.allocUnsafe(Number(BigInt(`0x${to}`) - BigInt(`0x${from}`)));
    try {
      fs.readSync(memory, region, 0, region.length, BigInt(`0x${from}`));
    } catch {
      continue; // It was unmapped meanwhile.
    }
    needles.forEach((needle, i) => (found[i] ||= region.includes(needle)));
  }
  fs.closeSync(memory);
  return found;
}
