import type { Progress } from "../common/progress.js";
import type { Engine } from "../tenant/engine.js";
import type { Volume } from "../volume/volume.js";
import { type KeyAdmin, keyAdmin } from "./key-admin.js";

export type EngineStatus = ReturnType<Engine["status"]>;
export type Settings = Parameters<Engine["configure"]>[0];
export type SnapshotFacts = ReturnType<Engine["snapshots"]["list"]>[number];
export type BlockMap = ReturnType<Engine["blockMap"]>;

/**
 * The upkeep of an open blob, the same whether this process or a daemon holds it. Arguments and results
 * cross the control socket, so they must be structured-cloneable, but for a `Progress` in last place.
 * Every change is durable when it resolves.
 */
export interface Admin extends KeyAdmin {
  status(): Promise<EngineStatus>;
  blockMap(): Promise<BlockMap>;
  sync(): Promise<void>;
  configure(settings: Settings): Promise<void>;
  collect(options: { reseal: boolean }, progress: Progress): Promise<void>;
  listSnapshots(): Promise<SnapshotFacts[]>;
  createSnapshot(name: string): Promise<void>;
  deleteSnapshot(name: string): Promise<void>;
}

export function localAdmin(volume: Volume): Admin {
  const { engine } = volume;
  return {
    ...keyAdmin(engine),
    status: () => Promise.resolve(engine.status()),
    blockMap: () => Promise.resolve(engine.blockMap()),
    sync: () => engine.commit(),
    configure: (settings) => engine.configure(settings),
    collect: ({ reseal }, progress) => engine.collect({ reseal, progress }),
    listSnapshots: () => Promise.resolve(engine.snapshots.list()),
    createSnapshot: async (name) => void (await engine.snapshots.create(name)),
    deleteSnapshot: (name) => engine.snapshots.delete(name),
  };
}
