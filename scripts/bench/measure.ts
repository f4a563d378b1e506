import { spawnSync, type SpawnSyncOptions } from "node:child_process";

export const KiB = 2 ** 10;
export const MiB = 2 ** 20;
export const GiB = 2 ** 30;

export async function seconds(work: () => unknown): Promise<number> {
  const began = performance.now();
  await work();
  return (performance.now() - began) / 1000;
}

export function quantile(values: number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const rank = (sorted.length - 1) * share;
  const below = sorted[Math.floor(rank)] ?? NaN;
  return below + ((sorted[Math.ceil(rank)] ?? NaN) - below) * (rank % 1);
}

export const median = (values: number[]): number => quantile(values, 0.5);

export async function medianOf(rounds: number, sample: (round: number) => Promise<number>): Promise<number> {
  const samples: number[] = [];
  for (let round = 0; round < rounds; round++) samples.push(await sample(round));
  return median(samples);
}

export function verify(holds: boolean, what: string): void {
  if (!holds) throw new Error(`wrong result: ${what}`);
}

/** Runs a program to its end, without a shell, and returns what it printed. */
export function run(command: string[], options: SpawnSyncOptions = {}): string {
  const [program = "", ...args] = command;
  const result = spawnSync(program, args, { maxBuffer: 256 * MiB, ...options, encoding: "utf8" });
  if (result.error) throw result.error;
  if (result.status !== 0) throw new Error(`${program} failed: ${(result.stderr || result.stdout).trim()}`);
  return result.stdout;
}

/** Timed by a small shell, because forking a process that holds a gigabyte of test data takes long itself. */
export function timeCommand(command: string[], input?: string): { seconds: number; output: string } {
  const script = 'began=$EPOCHREALTIME; "$@" && printf "\\n%s %s" "$began" "$EPOCHREALTIME"';
  const output = run(["bash", "-c", script, "bash", ...command], { input });
  const lastLine = output.lastIndexOf("\n");
  const [began = NaN, ended = NaN] = output
    .slice(lastLine + 1)
    .replaceAll(",", ".")
    .split(" ")
    .map(Number);
  return { seconds: ended - began, output: output.slice(0, lastLine) };
}

export const isInstalled = (program: string): boolean => spawnSync("which", [program]).status === 0;

/** Bytes that a file or a tree takes on the disk. */
export const diskUsage = (path: string): number => parseInt(run(["du", "-s", "--block-size=1", path]));
