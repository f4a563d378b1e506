import { describe, expect, it } from "vitest";
import { printable, table } from "../../src/cli/output.js";
import { formatSize, parseDuration, parseSize } from "../../src/cli/units.js";

describe("sizes", () => {
  it.each([
    ["0", 0],
    ["4096", 4096],
    ["7B", 7],
    ["2k", 2048],
    ["2KB", 2048],
    ["64 MiB", 64 << 20],
    ["64mib", 64 << 20],
    ["1.5G", 1.5 * 2 ** 30],
    [" 16 tb ", 2 ** 44],
  ])("reads %j as %d bytes", (text, bytes) => {
    expect(parseSize(text, "--size")).toBe(bytes);
  });

  it.each(["", "G", "-1G", "1,5G", "1.5", "1e3", "0x10", "10X", "1iB", "1G2", "8P"])("refuses %j", (text) => {
    expect(() => parseSize(text, "--size")).toThrow(`--size "${text}" is`);
  });

  it("are shown in the largest unit that fits", () => {
    expect([0, 1023, 1024, 2 ** 20 - 1, 2.5 * 2 ** 40].map(formatSize)).toEqual([
      "0 B",
      "1023 B",
      "1.0 KiB",
      "1.0 MiB",
      "2.5 TiB",
    ]);
  });
});

describe("durations", () => {
  it.each([
    ["250ms", 250],
    ["90s", 90e3],
    ["10M", 600e3],
    ["1h30m", 5400e3],
    ["0.5 d", 43_200e3],
  ])("reads %j as %d ms", (text, milliseconds) => {
    expect(parseDuration(text, "--idle")).toBe(milliseconds);
  });

  it.each(["", "10", "0s", "-1m", "1m5", "soon"])("refuses %j", (text) => {
    expect(() => parseDuration(text, "--idle")).toThrow("is not a duration");
  });
});

describe("text for a terminal", () => {
  it("keeps letters and escapes what could steer it", () => {
    expect(printable("café\n\x1b[2J\x9b\u202e")).toBe("café\\x0a\\x1b[2J\\x9b\\u202e");
    expect(printable(Buffer.from("caf\xe9", "latin1"))).toBe("caf\\xe9");
  });

  it("aligns columns by what is shown", () => {
    const rows = [
      ["a\t", "1", "x"],
      ["b", "100", "yy"],
    ];
    expect(table(rows, [1])).toEqual(["a\\x09    1  x", "b      100  yy"]);
  });
});
