import { describe, expect, it, vi } from "vitest";
import { Busy } from "../../../src/common/busy.js";
import { BsfsError, damaged } from "../../../src/common/errors.js";
import { Errno } from "../../../src/mount/kernel/errno.js";
import { MAX_TRANSFER, Opcode, TRANSFER_IN } from "../../../src/mount/kernel/protocol.js";
import { Fixture } from "../../volume/fixture.js";
import { FakeKernel } from "./fake-kernel.js";

const NOTHING = Buffer.alloc(0);

function transfer(offset: number, size: number, data: Buffer = NOTHING): Buffer {
  const head = Buffer.alloc(TRANSFER_IN.end);
  head.writeUInt32LE(offset, TRANSFER_IN.offset);
  head.writeUInt32LE(size, TRANSFER_IN.size);
  return Buffer.concat([head, data]);
}

function gate(): { opened: Promise<void>; open: () => void } {
  let open = (): void => undefined;
  return { opened: new Promise((resolve) => (open = resolve)), open: () => open() };
}

async function start() {
  const fixture = await Fixture.create();
  const file = BigInt(await fixture.make("file", "-"));
  return { fixture, volume: fixture.volume, file, kernel: new FakeKernel(fixture.volume) };
}

describe("the server", () => {
  it("retries requests that had to wait in their order and with their own data, and answers others meanwhile", async () => {
    const { fixture, volume, file, kernel } = await start();
    const { opened, open } = gate();
    const write = vi.spyOn(volume, "write").mockImplementation(() => {
      throw new Busy(opened);
    });
    const first = kernel.request(Opcode.write, file, transfer(0, 4, Buffer.from("aaaa")));
    const second = kernel.request(Opcode.write, file, transfer(2, 4, Buffer.from("bbbb")));
    const getattr = kernel.request(Opcode.getattr, file, NOTHING);
    write.mockRestore();
    open();
    await kernel.server.drain();
    expect(kernel.answers.map(({ unique }) => unique)).toEqual([getattr, first, second]);
    expect(await fixture.text(Number(file))).toBe("aabbbb");
  });

  it("answers a write once, before its bytes are stored, and never lets them go missing unnoticed", async () => {
    const { fixture, volume, file, kernel } = await start();
    const { contents } = volume.engine;
    const fill = contents.fill.bind(contents);
    const answeredAtFill: number[] = [];
    vi.spyOn(contents, "fill").mockImplementation((...args) => {
      answeredAtFill.push(kernel.answers.length);
      return fill(...args);
    });
    kernel.request(Opcode.write, file, transfer(0, 4, Buffer.from("aaaa")));
    expect(answeredAtFill).toEqual([1]);
    expect(kernel.answers).toHaveLength(1);
    expect(await fixture.text(Number(file))).toBe("aaaa");

    const fail = vi.spyOn(volume.engine.storage.health, "fail").mockReturnValue();
    vi.spyOn(contents, "fill").mockImplementation(() => {
      throw damaged("a page is lost");
    });
    kernel.request(Opcode.write, file, transfer(4, 4, Buffer.from("bbbb")));
    expect(kernel.answers).toHaveLength(2);
    expect(fail).toHaveBeenCalledOnce();
  });

  it("leaves requests with the kernel while too many wait, and fails those whose wait fails", async () => {
    const { volume, file, kernel } = await start();
    const { opened, open } = gate();
    const failing = opened.then(() => Promise.reject(new BsfsError("ENOSPC")));
    vi.spyOn(volume, "write").mockImplementation(() => {
      throw new Busy(failing);
    });
    const body = transfer(0, MAX_TRANSFER, Buffer.alloc(MAX_TRANSFER));
    for (let i = 0; i < 40; i++) kernel.request(Opcode.write, file, body);
    expect(kernel.queue).toHaveLength(8);
    open();
    await vi.waitFor(
      () => expect(kernel.answers.map(({ error }) => error)).toEqual(Array(40).fill(Errno.ENOSPC)),
      { timeout: 30_000 },
    );
  });

  it("lets neither a slow fsync nor slow reads hold others up, and bounds the reads' buffers", async () => {
    const { volume, file, kernel } = await start();
    const { opened, open } = gate();
    const buffers = new Set<ArrayBufferLike>();
    vi.spyOn(volume, "fsync").mockReturnValue(opened);
    vi.spyOn(volume, "read").mockImplementation((_node, offset, target) => {
      buffers.add(target.fill(offset).buffer);
      return opened.then(() => 1);
    });
    kernel.request(Opcode.fsync, file, NOTHING);
    const reads = Array.from({ length: 50 }, (_, i) =>
      kernel.request(Opcode.read, file, transfer(i, MAX_TRANSFER)),
    );
    const getattr = kernel.request(Opcode.getattr, file, NOTHING);
    expect(kernel.answers.map(({ unique }) => unique)).toEqual([getattr]);
    open();
    await kernel.server.drain();
    const firstBytes = reads.map((read) => kernel.answers.find(({ unique }) => unique === read)?.payload[0]);
    expect(firstBytes).toEqual(reads.map((_, i) => i));
    expect(buffers.size).toBe(16);
  });

  it("answers a failed fsync with EIO, and never with the ENOSYS that would turn fsync off", async () => {
    const { volume, file, kernel } = await start();
    // A volume turns read-only when its device fails, and that must not pass for having nothing to sync.
    vi.spyOn(volume, "readOnly", "get").mockReturnValue(true);
    const failures = [damaged("a page is bad"), new TypeError("a fault"), new BsfsError("ENOSYS")];
    for (const failure of failures) {
      vi.spyOn(volume, "fsync").mockRejectedValueOnce(failure);
      kernel.request(Opcode.fsync, file, NOTHING);
    }
    await kernel.server.drain();
    expect(kernel.answers.map(({ error }) => error)).toEqual(failures.map(() => Errno.EIO));
    expect(kernel.faults).toEqual(failures);
  });
});
