import { randomBytes } from "node:crypto";
import { SECTOR_SIZE, type Device } from "../native/device.js";
import { KEY_BUNDLE_SIZE } from "../native/keyring-types.js";
import { COPIES, headerOffset } from "./geometry.js";
import { encodeHeader } from "./header.js";
import { readHeaderCopies, readSector, RECORD_OFFSETS } from "./system-area.js";

/**
 * Destroys every wrapped key, and needs none. What is left is a header without slots. After a crash the blob
 * is either whole or wiped, and wiping it again is always possible.
 */
export async function wipeSlots(device: Device): Promise<void> {
  const [{ header, sector }] = readHeaderCopies(device);
  const wiped = encodeHeader({
    ...header,
    revision: header.revision + 1,
    bundle: randomBytes(KEY_BUNDLE_SIZE),
    slots: [],
  });
  const offsets = COPIES.map(headerOffset);
  // A copy that is known to be whole goes last.
  if (!readSector(device, headerOffset(1)).equals(sector)) offsets.reverse();
  for (const offset of offsets) {
    await device.write(wiped, offset);
    await device.sync();
  }
  await Promise.all(RECORD_OFFSETS.map((offset) => device.write(randomBytes(SECTOR_SIZE), offset)));
  await device.sync();
}
