import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { expect, it } from "vitest";
import { sandbox } from "../support/cli.js";
import { mount } from "../support/mount.js";
import { needFuse } from "../support/tools.js";

const MIB = 1 << 20;

it.for([
  ["aes-256-gcm", "chacha20-poly1305"],
  ["chacha20-poly1305", "aes-256-gcm"],
] as const)("a mounted blob switches from %s to %s", async ([from, to], context) => {
  needFuse(context);
  const box = sandbox();
  await box.init("--cipher", from);
  const mounted = await mount(box);
  const mebibytesUnder = async (): Promise<number[]> => {
    const { bytesByCipher } = await box.json<{ bytesByCipher: Record<string, number> }>(
      "status",
      mounted.folder,
    );
    return [from, to].map((cipher) => Math.ceil((bytesByCipher[cipher] ?? NaN) / (1.02 * MIB)));
  };
  writeFileSync(box.path("old"), randomBytes(3 * MIB));
  writeFileSync(box.path("new"), randomBytes(2 * MIB));

  await box.sh("cp old mnt/");
  await box.ok("set", box.blob, "--cipher", to);
  await box.sh("cp new mnt/; bsfs sync mnt; dd if=mnt/old iflag=direct bs=1M status=none | cmp - old");
  expect(await mebibytesUnder()).toEqual([3, 2]);

  await box.ok("gc", box.blob, "--reseal");
  await mounted.remount();
  expect(await mebibytesUnder()).toEqual([0, 5]);
  await box.sh("cmp old mnt/old; cmp new mnt/new; bsfs check vault.bsfs");
});
