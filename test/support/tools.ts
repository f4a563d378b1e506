import { spawnSync } from "node:child_process";
import { accessSync, constants } from "node:fs";
import type { TestContext } from "vitest";

type Skippable = Pick<TestContext, "skip">;

/** Skips the test and says what it lacks. Under CI=true it fails instead. */
export function need(context: Skippable, available: boolean, what: string): void {
  if (available) return;
  if (process.env.CI === "true") throw new Error(`this test needs ${what}`);
  console.warn(`skipped: this test needs ${what}`);
  context.skip(`needs ${what}`);
}

export function hasTool(name: string): boolean {
  return spawnSync("sh", ["-c", 'command -v "$1"', "sh", name]).status === 0;
}

export function needTools(context: Skippable, ...names: string[]): void {
  for (const name of names) need(context, hasTool(name), `the program ${name}`);
}

export const isRoot = process.getuid?.() === 0;

export function needRoot(context: Skippable): void {
  need(context, isRoot, "root");
}

export function canMount(): boolean {
  try {
    accessSync("/dev/fuse", constants.R_OK | constants.W_OK);
  } catch {
    return false;
  }
  return isRoot || hasTool("fusermount3");
}

export function needFuse(context: Skippable): void {
  need(context, canMount(), "a usable /dev/fuse, and root or fusermount3");
}
