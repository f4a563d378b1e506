/** Told now and then how far long work has come, in bytes. `total` may be an estimate. */
export type Progress = (done: number, total: number) => void;
