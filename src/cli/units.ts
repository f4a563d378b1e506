import { usageError } from "./exit.js";

const SIZE_PREFIXES = "KMGTP";
const MILLISECONDS: Record<string, number> = { ms: 1, s: 1e3, m: 60e3, h: 3600e3, d: 86_400e3 };

/** Bytes, from text such as `4096`, `10G`, `1.5 GiB` or `2mb`. Every unit is a power of 1024. */
export function parseSize(text: string, flag: string): number {
  const [, amount, prefix] = /^(\d+(?:\.\d+)?) ?(?:([KMGTP])(?:iB|B)?|B)?$/i.exec(text.trim()) ?? [];
  const power = prefix === undefined ? 0 : SIZE_PREFIXES.indexOf(prefix.toUpperCase()) + 1;
  const exact = Number(amount) * 1024 ** power;
  const bytes = power === 0 ? exact : Math.ceil(exact);
  if (Number.isSafeInteger(bytes)) return bytes;
  if (bytes > Number.MAX_SAFE_INTEGER) throw usageError(`${flag} "${text}" is too large; stay below 8P`);
  throw usageError(`${flag} "${text}" is not a size; write it like 4096, 512K, 64M or 1.5G`);
}

/** Milliseconds, from text such as `90s`, `10m` or `1h30m`. */
export function parseDuration(text: string, flag: string): number {
  const part = /(\d+(?:\.\d+)?) ?(ms|s|m|h|d) ?/gy;
  const lowered = text.trim().toLowerCase();
  let total = 0;
  for (const [, amount, unit = ""] of lowered.matchAll(part)) {
    total += Number(amount) * (MILLISECONDS[unit] ?? NaN);
  }
  if (lowered.replace(part, "") === "" && total > 0 && Number.isFinite(total)) return Math.ceil(total);
  throw usageError(`${flag} "${text}" is not a duration above zero; write it like 90s, 10m or 1h30m`);
}

export function formatSize(bytes: number): string {
  let amount = bytes;
  let power = 0;
  for (; amount >= 1023.95 && power < SIZE_PREFIXES.length; power++) amount /= 1024;
  return power === 0 ? `${bytes} B` : `${amount.toFixed(1)} ${SIZE_PREFIXES.charAt(power - 1)}iB`;
}

/** Local time to the second, in an order that sorts. */
export function formatTime(milliseconds: number): string {
  const offset = new Date(milliseconds).getTimezoneOffset() * 60e3;
  return new Date(milliseconds - offset).toISOString().slice(0, -5).replace("T", " ");
}

export interface NumericOption {
  type: "string";
  describe: string;
  coerce: (text: string) => number;
}

/** A flag whose value arrives in bytes. */
export function sizeOption(flag: string, describe: string): NumericOption {
  return { type: "string", describe, coerce: (text) => parseSize(text, `--${flag}`) };
}

/** A flag whose value arrives in milliseconds. */
export function durationOption(flag: string, describe: string): NumericOption {
  return { type: "string", describe, coerce: (text) => parseDuration(text, `--${flag}`) };
}
