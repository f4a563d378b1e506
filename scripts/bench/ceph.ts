/** Streaming against `rbd bench`, and what one tenant costs, on the cluster of with-ceph.sh. */

import { randomBytes, randomUUID } from "node:crypto";
import {
  closeSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  readSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { Tenant } from "bsfs";
import { noiseChunks, verifyChunks, writeChunks } from "./data.js";
import { BSFS_COMMAND, isolate } from "./filesystems.js";
import { KiB, median, MiB, run, seconds, verify } from "./measure.js";
import { figureTable, table } from "./report.js";

const POOL = "bsfs";
const STREAM_MIB = 512;
const ROUNDS = 3;
const DIRECTIONS = ["write", "read"] as const;

/** MiB a second. */
type Speeds = Record<(typeof DIRECTIONS)[number], number>;

const scratch = mkdtempSync(join(tmpdir(), "bsfs-bench-"));
const folder = join(scratch, "mount");
const keyFlags = ["--key-file", join(scratch, "key")];
const bsfs = (...args: string[]): string => run([...BSFS_COMMAND, ...args]);

async function mounted<T>(image: string, work: () => T | Promise<T>): Promise<T> {
  bsfs("mount", `rbd:${POOL}/${image}`, folder, "--create", ...keyFlags);
  try {
    return await work();
  } finally {
    bsfs("unmount", folder);
  }
}

/** With as much in flight as the engine's writes have. Like ours, its figure leaves out connecting. */
function benchRbd(): Speeds {
  const image = `${POOL}/plain`;
  const measure = (direction: string): number => {
    const load = ["--io-size", "1M", "--io-threads", "16", "--io-total", `${STREAM_MIB}M`];
    const output = run(["rbd", "bench", image, "--io-type", direction, ...load]);
    const requestsPerSecond = Number(/elapsed:.*ops\/sec: *([\d.]+)/.exec(output)?.[1]);
    verify(requestsPerSecond > 0, `the report of rbd bench: ${output}`);
    return requestsPerSecond;
  };
  run(["rbd", "create", image, "--size", `${STREAM_MIB}M`]);
  const speeds = { write: measure("write"), read: measure("read") };
  run(["rbd", "remove", image]);
  return speeds;
}

async function benchMount(chunks: Buffer[]): Promise<Speeds> {
  const path = join(folder, "stream");
  const writing = await mounted("stream", () => seconds(() => writeChunks(path, chunks)));
  const reading = await mounted("stream", async () => {
    const [file, buffer] = [openSync(path, "r"), Buffer.alloc(MiB)];
    const taken = await seconds(() => chunks.forEach(() => readSync(file, buffer))).finally(() =>
      closeSync(file),
    );
    verifyChunks(path, chunks);
    return taken;
  });
  run(["rbd", "remove", `${POOL}/stream`]);
  return { write: STREAM_MIB / writing, read: STREAM_MIB / reading };
}

async function benchLibrary(chunks: Buffer[]): Promise<Speeds> {
  const [blob, key, id] = [`rbd:${POOL}/stream`, randomBytes(32), randomUUID()];
  const writer = await Tenant.create(blob, { key });
  const writing = await seconds(() => pipeline(chunks, writer.createWriteStream(id))).finally(() =>
    writer.close(),
  );
  const reader = await Tenant.open(blob, { key });
  let length = 0;
  const reading = await seconds(async () => {
    for await (const chunk of reader.createReadStream(id) as AsyncIterable<Buffer>) length += chunk.length;
  }).finally(() => reader.close());
  verify(length === STREAM_MIB * MiB, "the stream's length");
  run(["rbd", "remove", `${POOL}/stream`]);
  return { write: STREAM_MIB / writing, read: STREAM_MIB / reading };
}

async function compareStreams(): Promise<string> {
  const chunks = [...noiseChunks("stream", STREAM_MIB * MiB)];
  const rounds: Record<"rbd" | "mount" | "library", Speeds>[] = [];
  for (let round = 1; round <= ROUNDS; round++) {
    console.error(`round ${round} of ${ROUNDS}`);
    rounds.push({ rbd: benchRbd(), mount: await benchMount(chunks), library: await benchLibrary(chunks) });
  }
  const figures = (["mount", "library"] as const).flatMap((way) =>
    DIRECTIONS.map((direction) => {
      const plain = median(rounds.map((round) => round.rbd[direction]));
      const ours = median(rounds.map((round) => round[way][direction]));
      return {
        title: `Streaming ${direction}, ${way}`,
        value: (100 * ours) / plain,
        unit: "%",
        atLeast: 70,
        detail: `${ours.toFixed(0)} MiB/s, rbd bench ${plain.toFixed(0)} MiB/s`,
      };
    }),
  );
  return figureTable(figures);
}

async function costOfOneTenant(): Promise<string> {
  const daemon = await mounted("one", () => {
    writeFileSync(join(folder, "note"), "a tenant with one small file");
    bsfs("sync", folder);
    const { pid } = JSON.parse(bsfs("status", folder, "--json")) as { pid: number };
    const field = (file: string, name: string): number =>
      Number(new RegExp(`^${name}:\\s*(\\d+)`, "m").exec(readFileSync(`/proc/${pid}/${file}`, "utf8"))?.[1]);
    const descriptors = readdirSync(`/proc/${pid}/fd`).map((name) => readlinkSync(`/proc/${pid}/fd/${name}`));
    return [
      ["Daemon, resident", `${(field("status", "VmRSS") / KiB).toFixed(0)} MiB`],
      ["Daemon, not shared with other daemons", `${(field("status", "RssAnon") / KiB).toFixed(0)} MiB`],
      ["Threads", String(field("status", "Threads"))],
      ["Sockets", String(descriptors.filter((target) => target.startsWith("socket:")).length)],
    ];
  });
  const extents = JSON.parse(run(["rbd", "diff", `${POOL}/one`, "--format", "json"])) as { length: number }[];
  const stored = extents.reduce((sum, { length }) => sum + length, 0);
  const space = ["Its objects, before replication", `${(stored / MiB).toFixed(1)} MiB`];
  return table(["One mounted tenant with one small file", "Measured"], [...daemon, space]);
}

try {
  if (!process.env["BSFS_TEST_CLUSTER"]) throw new Error('run this with "npm run bench:ceph"');
  isolate(scratch);
  mkdirSync(folder);
  bsfs("keygen", join(scratch, "key"));
  console.log(`\n${await compareStreams()}\n\n${await costOfOneTenant()}`);
} finally {
  run(["rm", "-rf", "--one-file-system", scratch]);
}
