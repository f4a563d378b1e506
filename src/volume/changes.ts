/** Told of each change at once. It must not call back into the volume. */
export interface ChangeListener {
  /** The name came, went or points elsewhere. The buffer is valid only during the call. */
  entryChanged(folder: number, name: Buffer): void;
  /** The node's attributes changed, and with `content` its bytes or entries too. */
  nodeChanged(node: number, content: boolean): void;
  /** Resolves once nothing from before the changes told so far can be seen any more. */
  delivered(): Promise<void>;
}

/**
 * Keeps the caches of mounts true when a volume is changed in some other way. The volume announces its own
 * operations; whoever changes a file through the engine calls `nodeChanged`.
 */
export class Changes implements ChangeListener {
  private listeners: ChangeListener[] = [];

  /** Returns the function that ends the subscription. */
  listen(listener: ChangeListener): () => void {
    this.listeners = [...this.listeners, listener];
    return () => {
      this.listeners = this.listeners.filter((other) => other !== listener);
    };
  }

  entryChanged(folder: number, name: Buffer): void {
    for (const listener of this.listeners) listener.entryChanged(folder, name);
  }

  nodeChanged(node: number, content: boolean): void {
    for (const listener of this.listeners) listener.nodeChanged(node, content);
  }

  async delivered(): Promise<void> {
    await Promise.all(this.listeners.map((listener) => listener.delivered()));
  }
}
