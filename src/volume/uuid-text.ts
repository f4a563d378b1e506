/** The text form of a file's id. Callers may bring any 128 bits, so no version or variant is checked. */

const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;

export function parseId(text: string): Buffer | undefined {
  return UUID.test(text) ? Buffer.from(text.replaceAll("-", ""), "hex") : undefined;
}

export function formatId(id: Buffer): string {
  return id.toString("hex").replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
}
