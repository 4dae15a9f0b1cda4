import { performance } from 'node:perf_hooks';

/** A source of time. One given to a stack replaces real time entirely. */
export interface Clock {
  /** Milliseconds, with a fraction, from any origin. Never goes back. */
  now(): number;
  setTimeout(callback: () => void, milliseconds: number): unknown;
  clearTimeout(handle: unknown): void;
}

export const MAX_TIMEOUT = 2 ** 31 - 1;

/** The real clock. Its timers never keep the process alive, since that is the link's job. */
export const systemClock: Clock = {
  now: () => performance.now(),
  setTimeout: (callback, milliseconds) => setTimeout(callback, Math.ceil(milliseconds)).unref(),
  clearTimeout: (handle) => clearTimeout(handle as NodeJS.Timeout),
};
