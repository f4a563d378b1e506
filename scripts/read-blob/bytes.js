import { damage } from "./failure.js";

export const SECTOR = 4096;

/**
 * @param {number} value
 * @param {number} width In bytes.
 */
export function uint(value, width) {
  return Buffer.from(value.toString(16).padStart(2 * width, "0"), "hex");
}

/** @param {(Buffer | string)[]} parts */
export function join(...parts) {
  return Buffer.concat(parts.map((part) => Buffer.from(part)));
}

/** Takes fields from a record, one after another. */
export class Fields {
  /** @param {Buffer} rest */
  constructor(rest) {
    this.rest = rest;
  }

  /** @param {number} length */
  bytes(length) {
    if (length > this.rest.length) throw damage("a record is too short");
    const field = this.rest.subarray(0, length);
    this.rest = this.rest.subarray(length);
    return field;
  }

  /** @param {number} width In bytes. */
  uint(width) {
    return this.bytes(width).reduce((value, byte) => value * 256 + byte, 0);
  }

  /** @param {number} length */
  skip(length) {
    this.bytes(length);
    return this;
  }
}
