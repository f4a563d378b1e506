import { EXIT, Failure } from "./failure.js";
import { TYPE } from "./files.js";

/** @import { Item } from "./files.js" */

const MAX_LINKS = 40;

/** @param {Buffer} bytes */
function escapeAll(bytes) {
  return bytes.toString("hex").replace(/../g, "\\x$&");
}

/**
 * Text in which nothing can steer a terminal or start a new line.
 * @param {string} text
 */
export function printable(text) {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (character) => escapeAll(Buffer.from(character)));
}

/**
 * A name as it is listed. `resolve` takes the same form.
 * @param {Buffer} name
 */
export function showName(name) {
  const text = name.toString();
  return Buffer.from(text).equals(name)
    ? printable(text.replaceAll("\\", "\\x5c"))
    : name.toString("latin1").replace(/[^ -[\]-~]/g, (byte) => escapeAll(Buffer.from(byte, "latin1")));
}

/** @param {string} name One character for each byte. */
function unescape(name) {
  return name.replace(/\\x([0-9a-f]{2})/g, (_, hex) => String.fromCharCode(parseInt(hex, 16)));
}

/**
 * Follows every symbolic link. None leads out of the blob: an absolute one starts at its root.
 * @param {Item} root
 * @param {string} path
 */
export function resolve(root, path) {
  const refusal = (/** @type {string} */ cause) =>
    new Failure(EXIT.other, `${path} ${cause}; give a folder as PATH to see what it holds`);
  const pending = Buffer.from(path).toString("latin1").split("/").map(unescape);
  /** @type {Item[]} */
  const above = [];
  let here = root;
  let links = 0;
  for (let name = pending.shift(); name !== undefined; name = pending.shift()) {
    if (here.type !== TYPE.folder) throw refusal("goes through something that is not a folder");
    if (name === "..") here = above.pop() ?? root;
    if (name === "" || name === "." || name === "..") continue;
    const child = here.child(Buffer.from(name, "latin1"));
    if (!child) throw refusal(links > 0 ? "leads to nothing in the blob" : "is not in the blob");
    if (child.type !== TYPE.link) {
      above.push(here);
      here = child;
      continue;
    }
    if (++links > MAX_LINKS) throw refusal("goes through too many symbolic links");
    const target = Buffer.concat([...child.bytes()]).toString("latin1");
    while (target.startsWith("/") && !here.isRoot) here = above.pop() ?? root;
    pending.unshift(...target.split("/"));
  }
  if (here.type !== TYPE.folder && here.type !== TYPE.file)
    throw refusal("is a special file with no content");
  return here;
}
