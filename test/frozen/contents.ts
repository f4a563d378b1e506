/** All that a user can see in a volume, in the form of the manifests. */

import { createHash } from "node:crypto";
import type { Timestamp } from "../../src/tenant/file-record.js";
import { isFolder, isRegular, isSymlink } from "../../src/volume/mode.js";
import type { Stat } from "../../src/volume/types.js";
import { formatId } from "../../src/volume/uuid-text.js";
import type { Volume } from "../../src/volume/volume.js";

export interface Description {
  id: string;
  /** In octal. */
  mode: string;
  owner: string;
  links: number;
  /** Access, modification, change and birth. */
  times: string;
  rdev?: number;
  target?: string;
  size?: number;
  sha256?: string;
  /** The stretches that are not holes. */
  data?: string;
  /** The SHA-256 of each value. */
  xattrs?: Record<string, string>;
}

/** By path. Bytes outside printable ASCII are written `\xNN`, as the second reader takes them. */
export type Contents = Record<string, Description>;

export function sha256(bytes: Buffer): string {
  return createHash("sha256").update(bytes).digest("hex");
}

function spell(name: Buffer): string {
  return name
    .toString("latin1")
    .replace(/[^ -~]/g, (byte) => `\\x${Buffer.from(byte, "latin1").toString("hex")}`);
}

function spellTime({ seconds, nanos }: Timestamp): string {
  return `${seconds}:${nanos}`;
}

async function describeBytes(volume: Volume, { number, size }: Stat): Promise<Partial<Description>> {
  const bytes = Buffer.alloc(size, 0xee);
  await volume.read(number, 0, bytes);
  const stretches: string[] = [];
  for (let start = volume.seek(number, 0, "data"); start !== undefined;) {
    const end = volume.seek(number, start, "hole")!;
    stretches.push(`${start}-${end}`);
    start = volume.seek(number, end, "data");
  }
  return { size, sha256: sha256(bytes), data: stretches.join(" ") };
}

async function describeFile(volume: Volume, stat: Stat): Promise<Description> {
  const { number, mode, rdev } = stat;
  const xattrs = volume
    .listXattrs(number)
    .map((name) => [spell(name), sha256(volume.getXattr(number, name)!)]);
  return {
    id: formatId(stat.id),
    mode: mode.toString(8),
    owner: `${stat.uid}:${stat.gid}`,
    links: stat.links,
    times: [stat.atime, stat.mtime, stat.ctime, stat.btime].map(spellTime).join(" "),
    ...(rdev !== 0 && { rdev }),
    ...(isSymlink(mode) && { target: spell(volume.readLink(number)) }),
    ...(isRegular(mode) && (await describeBytes(volume, stat))),
    ...(xattrs.length > 0 && { xattrs: Object.fromEntries(xattrs) }),
  };
}

function entriesOf(volume: Volume, folder: number): [name: string, node: number][] {
  const entries: [string, number][] = [];
  volume.list(folder, 0, ({ name, node }) => entries.push([spell(name), node]) > 0);
  return entries.filter(([name]) => name !== "." && name !== "..");
}

/** The files with a name, those that have only an id, and each snapshot's. */
export async function contentsOf(volume: Volume): Promise<Contents> {
  const contents: Contents = {};
  const nodeAt = (path: string) => volume.resolve(Buffer.from(path)).number;
  async function add(path: string, node: number): Promise<void> {
    const stat = volume.stat(node);
    contents[path || "/"] = await describeFile(volume, stat);
    for (const [name, child] of isFolder(stat.mode) ? entriesOf(volume, node) : [])
      await add(`${path}/${name}`, child);
  }

  await add("", nodeAt("/"));
  const named = new Set(Object.values(contents).map(({ id }) => id));
  for (const [id, node] of entriesOf(volume, nodeAt("/.bsfs/files"))) {
    if (!named.has(id)) await add(`/.bsfs/files/${id}`, node);
  }
  for (const [name, node] of entriesOf(volume, nodeAt("/.bsfs/snapshots")))
    await add(`/.bsfs/snapshots/${name}`, node);
  return contents;
}
