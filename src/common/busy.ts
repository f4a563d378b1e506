/**
 * Engine operations are synchronous. One that has to wait (for a commit, for the disk, for GC) throws
 * `Busy` before it changes anything, and its caller runs it again from the start once `ready` resolves.
 */
export class Busy extends Error {
  constructor(readonly ready: Promise<unknown>) {
    super("the operation has to wait");
  }
}

export async function whenReady<T>(operation: () => T | Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await operation();
    } catch (error) {
      if (!(error instanceof Busy)) throw error;
      await error.ready;
    }
  }
}
