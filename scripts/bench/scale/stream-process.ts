/** Streams SIZE bytes into BLOB and back, with the key from standard input, and prints its peak memory. */

import { randomUUID } from "node:crypto";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { Tenant } from "bsfs";
import { Noise, noiseChunks } from "../data.js";
import { verify } from "../measure.js";
import { peakMemory } from "../subject.js";

const [blob = "", size] = process.argv.slice(2);
const tenant = await Tenant.open(blob, { key: await buffer(process.stdin) });
const id = randomUUID();
await pipeline(noiseChunks("stream", Number(size)), tenant.createWriteStream(id));
const expected = new Noise("stream");
let length = 0;
for await (const chunk of tenant.createReadStream(id) as AsyncIterable<Buffer>) {
  verify(chunk.equals(expected.bytes(chunk.length)), "the stream");
  length += chunk.length;
}
verify(length === Number(size), "the stream's length");
await tenant.close();
console.log(peakMemory("self"));
