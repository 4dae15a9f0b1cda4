// The responder's secrets (3.6.3), and its record of the cookies that have been used.
import { type Secrets, TWO_MSL } from '../../tcp/extension';
import { MAC_KEY_BYTES } from '../mac';

const SECRET_LIFETIME = 600_000;
/** A cookie is refused this long after it was made, whatever has become of its secret. */
export const COOKIE_LIFETIME = 2 * TWO_MSL;

export class RollingSecret {
  /**
   * New cookies use the newer secret. In the draft's terms, the older is Retiring until the newer has verified a
   * cookie, and then Secondary.
   */
  private newer: Buffer;
  private older: Buffer | undefined = undefined;
  private isNewerPrimary = true;
  private rolledAt: number;
  /** The first secret is replaced after one MSL. */
  private lifetime = TWO_MSL / 2;

  constructor(
    private readonly source: Secrets,
    now: number,
  ) {
    this.newer = source.freshKey(MAC_KEY_BYTES);
    this.rolledAt = now;
  }

  generating(now: number): Buffer {
    if (now - this.rolledAt >= this.lifetime) {
      this.older?.fill(0);
      this.older = this.newer;
      this.newer = this.source.freshKey(MAC_KEY_BYTES);
      this.isNewerPrimary = false;
      this.rolledAt = now;
      this.lifetime = SECRET_LIFETIME;
    }
    this.discardExpired(now);
    return this.newer;
  }

  /** Returns the secret that passes `test`, trying the Primary first. */
  verifying(now: number, test: (secret: Buffer) => boolean): Buffer | undefined {
    this.discardExpired(now);
    const { newer, older } = this;
    const secret = (this.isNewerPrimary ? [newer, older] : [older, newer]).find((each) => each && test(each));
    if (secret === newer) this.isNewerPrimary = true;
    return secret;
  }

  private discardExpired(now: number): void {
    if (now - this.rolledAt < COOKIE_LIFETIME) return;
    this.older?.fill(0);
    this.older = undefined;
  }
}

/** The responder has no TIME-WAIT, so only this keeps a copy of an ACK from opening its connection again. */
export class UsedCookies {
  private recent = new Set<number>();
  private earlier = new Set<number>();
  private recentSince = -Infinity;
  /** Cookies made before this time count as used, since the record of them has been dropped. */
  private knownSince = -Infinity;

  constructor(private readonly capacity: number) {}

  has(cookie: Buffer, madeAt: number): boolean {
    const key = cookie.readUIntBE(0, 6);
    return madeAt < this.knownSince || this.recent.has(key) || this.earlier.has(key);
  }

  add(cookie: Buffer, now: number): void {
    if (now - this.recentSince >= COOKIE_LIFETIME || 2 * this.recent.size >= this.capacity) {
      if (this.earlier.size > 0) this.knownSince = this.recentSince;
      this.earlier = this.recent;
      this.recent = new Set();
      this.recentSince = Math.floor(now) + 1;
    }
    this.recent.add(cookie.readUIntBE(0, 6));
  }
}
