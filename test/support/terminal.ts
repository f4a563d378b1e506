import { spawn } from "node:child_process";
import { CLI_PATH, type Sandbox, shellQuote } from "./cli.js";

/** What to wait for, and what to type then. */
type Turn = readonly [prompt: string, typed: string];

/** Runs `bsfs` on a pseudo-terminal, through script(1), and types only once each prompt has appeared. */
export function converse(
  box: Sandbox,
  args: readonly string[],
  turns: readonly Turn[],
): Promise<{ code: number | null; screen: string }> {
  const line = `exec ${[process.execPath, CLI_PATH, ...args].map(shellQuote).join(" ")}`;
  const env = { ...process.env, ...box.env };
  const child = spawn("script", ["-qec", line, "/dev/null"], { cwd: box.root, env, timeout: 60_000 });
  const waiting = [...turns];
  let screen = "";
  let answeredUpTo = 0;
  child.stdout.setEncoding("utf8").on("data", (text: string) => {
    screen += text;
    const [turn] = waiting;
    if (!turn || !screen.includes(turn[0], answeredUpTo)) return;
    waiting.shift();
    answeredUpTo = screen.length;
    child.stdin.write(turn[1]);
  });
  return new Promise((resolve, reject) => {
    child.once("error", reject).once("close", (code) => resolve({ code, screen }));
  });
}
