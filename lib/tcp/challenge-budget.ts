import type { Host } from './host';

/** RFC 5961 7, counted per flow so that one peer learns nothing about another. */
export class ChallengeBudget {
  private spent = 0;
  private resetAt = -Infinity;

  /** Whether one more unacceptable segment may be answered. */
  take({ now, limits }: Host): boolean {
    if (now >= this.resetAt) {
      this.resetAt = now + 1000;
      this.spent = 0;
    }
    return this.spent++ < limits.challengeAcks;
  }
}
