import { describe, expect, it } from "vitest";
import { hasCode } from "../../src/common/errors.js";
import { failure } from "../support/device-contract.js";
import { Random } from "../support/random.js";
import { SimDevice } from "../support/sim-device.js";
import { createVolume, make, read, withVolume } from "../support/sim-volume.js";
import { useTemporaryStateFolder } from "../support/system-area-device.js";
import { KIB, noise } from "../support/tenant.js";
import { allowedNow, expectOneOf } from "./crash-simulation.js";
import { readModel } from "./model.js";
import { Workload } from "./workload.js";

useTemporaryStateFolder();

describe.each(["write", "sync"])("after a failed %s", (type) => {
  it("nothing is acknowledged, all can still be read, and the blob opens as after a crash", async () => {
    for (let seed = 0; seed < 24; seed++) {
      const device = new SimDevice({ seed, late: seed % 2 === 0 });
      const volume = await createVolume(device);
      const workload = new Workload(volume, await readModel(volume), new Random(seed));
      let countdown = type === "write" ? 5 * seed : seed;
      device.fails = (event) => event.type === type && countdown-- === 0;
      try {
        while (countdown >= 0) await workload.run("any");
        await workload.run("create", "write", "fsync");
      } catch (error) {
        if (!hasCode(error, "EIO", "EROFS")) throw error;
      }
      const failedCommit = workload.attempted;
      await expect(volume.fsync(), `seed ${seed}`).rejects.toEqual(failure("EIO"));
      await expect(make(volume, "/late")).rejects.toEqual(failure("EROFS"));
      expect(volume.engine.status()).toMatchObject({
        readOnly: true,
        failure: expect.stringContaining("failed"),
      });
      await readModel(volume);
      await expect(volume.close()).rejects.toEqual(failure("EIO"));
      const allowed = [...allowedNow(workload)(), ...(failedCommit ? [failedCommit] : [])];
      await withVolume(device.crash(), {}, (opened) => expectOneOf(opened, allowed));
    }
  });

  it("the tenant stays read-only even if the device recovers", async () => {
    const device = new SimDevice();
    const volume = await createVolume(device);
    const data = noise(200 * KIB);
    const call = device[type as "sync"];
    device[type as "sync"] = () => Promise.reject(new Error("failed once"));
    const node = await make(volume, "/file", data.subarray(0, 100 * KIB));
    await expect(volume.fsync()).rejects.toEqual(failure("EIO"));
    device[type as "sync"] = call;
    const { write } = device.counts;
    await expect(volume.fsync()).rejects.toEqual(failure("EIO"));
    expect(() => volume.write(node, 0, data)).toThrow(failure("EROFS"));
    expect((await read(volume, node)).equals(data.subarray(0, 100 * KIB))).toBe(true);
    await expect(volume.close()).rejects.toEqual(failure("EIO"));
    expect(device.counts.write).toBe(write);
  });
});
