/** How replicants are shared out among agents with `strategy: 'adaptive'`. */
export interface AdaptiveOptions {
  budget?: number;
  floor?: number;
  cap?: number;
  intervalMs?: number;
  policy?: (...args: never[]) => unknown;
}
