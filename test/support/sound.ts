import { audit } from "../../src/tenant/check/audit.js";
import type { Engine } from "../../src/tenant/engine.js";
import { checkVolume } from "../../src/volume/check/check.js";
import { Volume } from "../../src/volume/volume.js";
import type { Sandbox } from "./cli.js";

/** Fails unless `check` finds nothing. A bare engine is held to its own rules, which know nothing of names. */
export async function expectSound(subject: Volume | Engine): Promise<void> {
  const problems =
    subject instanceof Volume
      ? (await checkVolume(subject)).problems
      : (await audit(subject)).problems.list();
  if (problems.length > 0) throw new Error(`check found: ${problems.join("; ")}`);
}

/** The same through the command, whether the blob is mounted or not. */
export async function expectSoundBlob(box: Sandbox, blob = box.blob, keyFlags = box.keyFlags): Promise<void> {
  await box.ok("check", blob, ...keyFlags);
}
