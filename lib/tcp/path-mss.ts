import { type Address, isV4 } from '../wire/address';

/** RFC 1191 3 and RFC 8201 4. */
const RAISE_AFTER = 600_000;
/** An outage looks like a black hole, so a guess is soon tested. It stays only if the loss returns. */
const TEST_GUESS_AFTER = 5000;
const RELAPSE_WITHIN = 60_000;
/** RFC 1191 7.1, for routers that do not say how much fits. */
const PLATEAUS = [32000, 17914, 8166, 4352, 2002, 1492, 1006];
/** Sizes that most paths carry, for when nothing says why full segments vanish. */
const BLACK_HOLE_MTUS = [1500, 1280];

/** The largest segment that both the peer and the path take, options included and the fixed header not. */
export class PathMss {
  mss: number;
  /** What the peer and ICMP allow. `mss` is less while a black hole is suspected. */
  known: number;
  /** Whether either has ever been less than agreed. */
  hasChanged = false;
  private raiseAt = Infinity;
  private raisedAt = -Infinity;

  constructor(
    private agreed: number,
    private readonly remote: Address,
    private readonly headerBytes: number,
  ) {
    this.mss = agreed;
    this.known = agreed;
  }

  /** The peer has revised its MSS. What the path has shown still holds. */
  agree(mss: number): void {
    if (mss === this.agreed) return;
    const isLimited = this.mss < this.agreed;
    this.agreed = mss;
    this.known = isLimited ? Math.min(this.known, mss) : mss;
    this.mss = isLimited ? Math.min(this.mss, mss) : mss;
    this.hasChanged = true;
  }

  /** Returns whether the MSS fell. */
  onTooBig(mtu: number, now: number): boolean {
    // RFC 8201 4.
    if (!isV4(this.remote) && mtu < this.minMtu) return false;
    const fell = this.lower(mtu === 0 ? this.nextBelow(PLATEAUS) : mtu, now + RAISE_AFTER);
    if (fell) this.known = this.mss;
    return fell;
  }

  /** RFC 4821 7.7. */
  onBlackHole(now: number): void {
    const lifetime = now - this.raisedAt < RELAPSE_WITHIN ? RAISE_AFTER : TEST_GUESS_AFTER;
    this.lower(this.nextBelow(BLACK_HOLE_MTUS), now + lifetime);
  }

  /** A guess must not keep options from being sent. */
  guessAtLeast(mss: number): void {
    this.mss = Math.min(this.known, Math.max(this.mss, mss));
  }

  /** Tries the agreed size again, once the path has had time to change. */
  age(now: number): void {
    if (now < this.raiseAt) return;
    this.raiseAt = Infinity;
    this.raisedAt = now;
    this.mss = this.agreed;
    this.known = this.agreed;
  }

  /** IPv4 allows less, but a forged message could then make every segment tiny (RFC 5927 7). */
  private get minMtu(): number {
    return isV4(this.remote) ? 552 : 1280;
  }

  private nextBelow(mtus: readonly number[]): number {
    return mtus.find((mtu) => mtu < this.mss + this.headerBytes) ?? 0;
  }

  private lower(mtu: number, until: number): boolean {
    const mss = Math.max(mtu, this.minMtu) - this.headerBytes;
    if (mss >= this.mss) return false;
    this.mss = mss;
    this.hasChanged = true;
    this.raiseAt = until;
    return true;
  }
}
