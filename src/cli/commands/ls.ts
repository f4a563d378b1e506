import { pipeline } from "node:stream/promises";
import { isFolder } from "../../volume/mode.js";
import { defineCommand } from "../command.js";
import { type Listed, listed, longLine, toJson, walk } from "../files/listing.js";
import { concerning } from "../files/transfer.js";
import { openOptions, withVolume } from "../open.js";
import { jsonOption, printable } from "../output.js";

type Items = Iterable<Listed> | AsyncIterable<Listed>;

async function* asText(items: Items, long: boolean): AsyncGenerator<string> {
  for await (const item of items) yield `${long ? longLine(item) : printable(item.path)}\n`;
}

async function* asJson(items: Items): AsyncGenerator<string> {
  let count = 0;
  yield "[";
  for await (const item of items) yield `${count++ > 0 ? "," : ""}\n  ${toJson(item)}`;
  yield "\n]\n";
}

export const lsCommand = defineCommand({
  name: "ls",
  summary: "List a folder of a blob",
  positionals: { blob: "The blob", "path?": "A folder or a file in it; the root by default" },
  options: {
    long: { type: "boolean", alias: "l", describe: "Show modes, owners, sizes and times" },
    recursive: { type: "boolean", alias: ["R", "r"], describe: "List the folders below too" },
    ...jsonOption,
    ...openOptions,
  },
  examples: [
    ["ls vault.bsfs /photos -l", "List a folder in detail"],
    ["ls vault.bsfs /.bsfs/files", "List all files by their ids"],
  ],
  run: (argv) =>
    withVolume(argv.blob, argv, { readOnly: true }, (volume) => {
      const path = argv.path ?? "/";
      return concerning(path, () => {
        const stat = volume.resolve(Buffer.from(path), false);
        const items = isFolder(stat.mode)
          ? walk(volume, stat.number, Buffer.alloc(0), argv.recursive === true)
          : [listed(volume, Buffer.from(path), stat)];
        return pipeline(argv.json ? asJson(items) : asText(items, argv.long === true), process.stdout, { end: false });
      });
    }),
});
