import { type Address, isV4 } from '../../packet/address';
import { MtuSearch } from './mtu-search';

/** A path MTU that ICMP or a search has given is tested after ten minutes (RFC 1191 3, RFC 8201 4, RFC 4821 7.3). */
const RAISE_AFTER = 600_000;
/**
 * A guess is a smaller MSS that is assumed because segments vanish with no ICMP message. An outage looks the same, so
 * larger sizes are soon tried again. Where that is done without probes and fails, the next guess lasts longer.
 */
const TEST_GUESS_AFTER = 5000;
const RELAPSE_FACTOR = 4;
/**
 * ACKs are never acknowledged, so one that is lost this soon after a guess has ended is blamed on the same black hole.
 */
const RELAPSE_WITHIN = 5000;
/** Common MTUs from RFC 1191 7.1, to try when a router does not say how much fits. */
const PLATEAUS = [32000, 17914, 8166, 4352, 2002, 1492, 1006];
/** MTUs that most paths carry, to try when segments vanish with no ICMP message. */
const BLACK_HOLE_MTUS = [1500, 1280];
/** Options cannot be split, so where they fill most of a guess, the data beside them shrinks through these sizes. */
const LEAST_PAYLOADS = [128, 32, 8, 1];

function prolong(lifetime: number): number {
  return Math.min(RELAPSE_FACTOR * lifetime, RAISE_AFTER);
}

/** The largest segment that both the peer and the path take, options included and the fixed header not. */
export class PathMss {
  mss: number;
  /** What the peer and ICMP allow. `mss` is less while a black hole is suspected. */
  known: number;
  /** Whether `mss` or `known` may have changed since the handshake. */
  hasChanged = false;
  /** Set while probes are looking for a size above a guess. */
  search: MtuSearch | undefined = undefined;
  private raiseAt = Infinity;
  private leastPayload = LEAST_PAYLOADS[0];
  /** How long the latest guess lasts, or zero if there has been none. */
  private guessLifetime = 0;
  private shortAcks: { readonly until: number; readonly lifetime: number } | undefined = undefined;

  constructor(
    private agreed: number,
    private readonly remote: Address,
    private readonly headerBytes: number,
  ) {
    this.mss = agreed;
    this.known = agreed;
  }

  /** A size that no black hole is thought to drop. */
  get safeMss(): number {
    return Math.min(this.mss, this.minMtu - this.headerBytes);
  }

  /** The data that a segment may have beside `optionBytes`. A guess never keeps options from being sent. */
  payloadBeside(optionBytes: number): number {
    return Math.max(this.mss - optionBytes, Math.min(this.leastPayload, this.known - optionBytes));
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

  /**
   * Takes the MTU from an ICMP "packet too big" message (RFC 1191) or, with `isLocal`, from our own host, whose word
   * cannot be forged. Returns whether what is in flight may be too big.
   */
  onTooBig(mtu: number, now: number, isLocal = false): boolean {
    // By RFC 8201 4, a message that reports less than IPv6's minimum MTU is discarded.
    if (!isV4(this.remote) && mtu < this.minMtu) return false;
    const mss = isLocal
      ? mtu - this.headerBytes
      : this.mssAt(mtu === 0 ? this.nextBelow(PLATEAUS, this.mss) : mtu);
    if (mss >= this.known) return false;
    this.known = mss;
    this.lower(mss, now + RAISE_AFTER);
    return true;
  }

  /**
   * Guesses a smaller size for a segment that keeps timing out (RFC 4821 7.7). `isRelapse` says that none as long has
   * got through since the last guess ended. Returns false if the segment can be made no shorter.
   */
  onBlackHole(optionBytes: number, payload: number, isRelapse: boolean, now: number): boolean {
    const size = optionBytes + payload;
    const mss = this.mssAt(this.nextBelow(BLACK_HOLE_MTUS, size));
    if (mss >= size) return false;
    if (this.mss === this.known)
      this.guessLifetime =
        isRelapse && this.guessLifetime > 0 ? prolong(this.guessLifetime) : TEST_GUESS_AFTER;
    this.search = undefined;
    this.lower(mss, now + this.guessLifetime);
    return payload > 1;
  }

  /**
   * Leaves less data beside long options than `payload`. Call it only when the peer is known to be there, since after
   * a mere outage the segments would needlessly carry a byte or so each.
   */
  shrinkLeastPayload(payload: number): void {
    if (this.leastPayload >= payload)
      this.leastPayload = LEAST_PAYLOADS.find((least) => least < payload) ?? 1;
  }

  /** The limit for a segment without data. */
  ackMss(now: number): number {
    return this.shortAcks && now < this.shortAcks.until ? this.safeMss : this.mss;
  }

  /**
   * The peer has repeated what we had acknowledged, so ACKs are kept short for a while. No timeout of ours would ever
   * show that they are too big for the path.
   */
  onAckLost(now: number): void {
    const last = this.shortAcks;
    if (last && now < last.until) return;
    const lifetime = last && now < last.until + RELAPSE_WITHIN ? prolong(last.lifetime) : TEST_GUESS_AFTER;
    this.shortAcks = { until: now + lifetime, lifetime };
  }

  /**
   * Tries larger sizes, once the path has had time to change. A guess is tested by a search if `mayProbe`. Otherwise
   * the agreed size is simply used again, and the result is true.
   */
  age(now: number, mayProbe: boolean): boolean {
    if (now < this.raiseAt) return false;
    const isSearching = mayProbe && this.mss < this.known;
    this.known = this.agreed;
    if (isSearching) {
      this.search ??= new MtuSearch(this, this.headerBytes);
      return false;
    }
    this.search = undefined;
    this.raiseAt = Infinity;
    this.raise(this.agreed);
    return true;
  }

  /** Takes a size that the path is now thought to carry. */
  raise(mss: number): void {
    this.mss = Math.max(this.mss, Math.min(mss, this.known));
    this.leastPayload = LEAST_PAYLOADS[0];
  }

  endSearch(now: number): void {
    this.search = undefined;
    this.raiseAt = this.mss < this.agreed ? now + RAISE_AFTER : Infinity;
  }

  /** IPv4 allows less, but a forged message could then make every segment tiny (RFC 5927 7). */
  private get minMtu(): number {
    return isV4(this.remote) ? 552 : 1280;
  }

  private mssAt(mtu: number): number {
    return Math.max(mtu, this.minMtu) - this.headerBytes;
  }

  private nextBelow(mtus: readonly number[], size: number): number {
    return mtus.find((mtu) => mtu < size + this.headerBytes) ?? 0;
  }

  private lower(mss: number, until: number): void {
    this.mss = Math.min(this.mss, mss);
    this.hasChanged = true;
    this.raiseAt = until;
  }
}
