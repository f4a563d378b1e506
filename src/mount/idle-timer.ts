/** The longest delay that `setTimeout` keeps. */
const MAX_DELAY_MS = 2 ** 31 - 1;

/** Calls `onIdle` after each whole period without a `touch`. It wakes at most twice a period. */
export class IdleTimer {
  private touchedAt = performance.now();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly period: number,
    private readonly onIdle: () => void,
  ) {}

  readonly touch = (): void => {
    this.touchedAt = performance.now();
  };

  start(): void {
    this.touch();
    this.wait();
  }

  stop(): void {
    clearTimeout(this.timer);
  }

  private remaining(): number {
    return this.touchedAt + this.period - performance.now();
  }

  private wait(): void {
    const wake = (): void => {
      const idle = this.remaining() <= 0;
      if (idle) this.touch();
      this.wait();
      if (idle) this.onIdle();
    };
    this.timer = setTimeout(wake, Math.min(Math.max(this.remaining(), 1), MAX_DELAY_MS));
  }
}
