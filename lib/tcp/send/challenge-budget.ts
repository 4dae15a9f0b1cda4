import type { Services } from '../common/services';

/** This is the default of Linux's tcp_invalid_ratelimit. */
const MIN_INTERVAL = 500;

/**
 * Throttles challenge ACKs (RFC 5961 7). Each flow has its own count, so that one peer learns nothing about another.
 */
export class ChallengeBudget {
  private spent = 0;
  private resetAt = -Infinity;
  private quietUntil = -Infinity;

  /** Whether one more unacceptable segment may be answered. */
  take({ now, limits }: Pick<Services, 'now' | 'limits'>): boolean {
    if (now >= this.resetAt) {
      this.resetAt = now + 1000;
      this.spent = 0;
    }
    return this.spent++ < limits.challengeAcks;
  }

  /**
   * Like `take`, for a segment that may itself be such an answer. Two ends that disagree about the sequence numbers
   * would trade those for ever, so as in Linux, one that comes within a round trip or so of the last is not answered.
   */
  takeSparingly(host: Pick<Services, 'now' | 'limits'>, rtt: number): boolean {
    if (host.now < this.quietUntil) return false;
    this.quietUntil = host.now + Math.max(MIN_INTERVAL, 2 * rtt);
    return this.take(host);
  }
}
