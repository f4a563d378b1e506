import type { Header } from "../blob/header.js";
import type { Secret } from "../blob/secret.js";
import { demandSlots, prepareSlot, wipeSlotKeys, type NewSlot } from "../blob/slot-keys.js";
import type { Slot } from "../blob/slot.js";
import { BsfsError } from "../common/errors.js";
import { headerAt, mountedKeys, withKeys, type AccessOptions } from "../library/key-access.js";
import type { KeyAdmin } from "../mount/key-admin.js";
import { hasSecretFlag, readSecret, type SecretFlags } from "./secrets/index.js";

export interface KeySession {
  readonly header: Header;
  /** The slots that the user's secret opens; none if a mounted blob was reached without one. */
  readonly own: readonly Slot[];
  remove(slots: readonly Slot[]): Promise<void>;
  /** Adds a slot and removes `replaced` in one step. */
  add(slot: NewSlot, replaced?: readonly Slot[]): Promise<Slot>;
}

async function startSession(keys: KeyAdmin, secret: Secret | undefined): Promise<KeySession> {
  const header = await keys.readHeader();
  return {
    header,
    own: secret ? await demandSlots(header, secret) : [],
    remove: (remove) => keys.changeSlots({ remove }),
    async add(slot, remove = []) {
      const prepared = await prepareSlot(slot);
      await keys.changeSlots({ add: [prepared], remove }).finally(() => wipeSlotKeys([prepared]));
      const added = (await keys.readHeader()).slots.find(({ salt }) => salt.equals(prepared.salt));
      if (!added) throw new BsfsError("EAGAIN", 'the new slot was removed meanwhile; see "bsfs key list"');
      return added;
    },
  };
}

/** A mounted blob takes no secret unless `needsSecret`, since only its owner reaches the daemon. */
export async function withKeySession(
  argv: SecretFlags & AccessOptions & { blob: string },
  { needsSecret }: { needsSecret: boolean },
  work: (session: KeySession) => Promise<void>,
): Promise<void> {
  const { blob } = argv;
  const mounted = await mountedKeys(blob);
  if (mounted && !needsSecret && !hasSecretFlag(argv)) return work(await startSession(mounted, undefined));
  // A file that is missing or no blob is reported before any prompt.
  if (argv.takeOver !== true) await headerAt(blob);
  const secret = await readSecret(argv, { blob });
  await withKeys(blob, secret, argv, async (keys) => work(await startSession(keys, secret)));
}
