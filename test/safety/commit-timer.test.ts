import { afterEach, expect, it, vi } from "vitest";
import { SimDevice } from "../support/sim-device.js";
import { createVolume, make } from "../support/sim-volume.js";
import { useTemporaryStateFolder } from "../support/system-area-device.js";

useTemporaryStateFolder();
afterEach(() => vi.useRealTimers());

it("commits five seconds after a change, also when the timer last found nothing to do", async () => {
  const volume = await createVolume(new SimDevice());
  const { anchor, committer } = volume.engine;
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  committer.schedule();
  await vi.advanceTimersByTimeAsync(5000);
  const { generation } = anchor;
  await make(volume, "/folder");
  await vi.advanceTimersByTimeAsync(5000);
  await committer.betweenCommits(() => expect(anchor.generation).toBe(generation + 1));
  await volume.close();
});
