import { formatAddress, isV4, type Path } from '../../packet/address';
import { defaultMss } from './syn-terms';

/** How long an extension is left out of connections to a peer with which it has failed. */
export const FAILURE_LIFETIME = 3_600_000;
export const ANY_PORT = 0;
const MAX_FAILURES_PER_PEER = 64;

/** An extension that did not work with a destination, and is not being offered there. */
export interface RememberedFailure {
  address: string;
  /** Zero for every port. */
  port: number;
  extension: string;
  reason: string;
}

/**
 * How many SYNs of an extension must go unanswered in a row before the path is blamed. One is ordinary loss, and so
 * are two on a path that has carried such a SYN before.
 */
const LOSSES_TO_BLAME = { untried: 2, proven: 3 };

/** For each form of SYN, how many more may be lost before that counts as a failure. */
class LossesLeft extends Map<string, number> {}

/** The class of a record that an extension keeps about a peer. `Peer.note` makes the record when it is first needed. */
type NoteType<Note> = new () => Note;

/** What is known of one remote host. */
export class Peer {
  /** The MSS and the retransmission timeout of the latest connection with this host. */
  mss: number | undefined = undefined;
  rto: number | undefined = undefined;
  failures: (RememberedFailure & { until: number })[] = [];
  private readonly notes = new Map<NoteType<unknown>, unknown>();

  constructor(readonly address: string) {}

  note<Note>(Type: NoteType<Note>): Note {
    if (!this.notes.has(Type)) this.notes.set(Type, new Type());
    return this.notes.get(Type) as Note;
  }
}

/** A bounded cache of what is known about peers, which all extensions share. Any entry may be evicted at any time. */
export class PeerCache {
  /** The least recently used peer comes first. */
  private readonly peers = new Map<string | number, Peer>();

  constructor(private readonly capacity: number) {}

  find(path: Path): Peer | undefined {
    return this.peers.size === 0 ? undefined : this.peers.get(keyOf(path));
  }

  /**
   * Finds or makes the peer's entry. Call it only for a peer that we chose or that has proved its address, so that
   * forged segments cannot evict the others.
   */
  obtain(path: Path): Peer {
    const { peers } = this;
    const key = keyOf(path);
    const peer = peers.get(key) ?? new Peer(formatAddress(path.remote));
    peers.delete(key);
    peers.set(key, peer);
    if (peers.size > this.capacity) peers.delete(peers.keys().next().value as string);
    return peer;
  }

  noteFailure(path: Path, extension: string, reason: string, until: number, port = path.remotePort): void {
    const peer = this.obtain(path);
    const others = peer.failures.filter(
      (failure) => failure.port !== port || failure.extension !== extension,
    );
    peer.failures = [
      ...others.slice(1 - MAX_FAILURES_PER_PEER),
      { address: peer.address, port, extension, reason, until },
    ];
  }

  /**
   * Records that `count` SYNs with the extension got no answer, though a SYN without it did. Enough such losses in a
   * row are remembered as a failure.
   */
  noteLosses(
    path: Path,
    extension: string,
    count: number,
    reason: string,
    until: number,
    port?: number,
  ): void {
    if (this.countLosses(path, extension, count)) this.noteFailure(path, extension, reason, until, port);
  }

  /**
   * Returns true if the path is now to blame. `form` is an extension's name, or a name that the extension has given to
   * one kind of its SYNs.
   */
  countLosses(path: Path, form: string, count: number): boolean {
    const lossesLeft = this.obtain(path).note(LossesLeft);
    const left = (lossesLeft.get(form) ?? LOSSES_TO_BLAME.untried) - count;
    if (left > 0) lossesLeft.set(form, left);
    else lossesLeft.delete(form);
    return left <= 0;
  }

  /** Records that the path has carried a SYN of this form, so that it takes more losses to blame it. */
  noteSuccess(path: Path, form: string): void {
    this.obtain(path).note(LossesLeft).set(form, LOSSES_TO_BLAME.proven);
  }

  failureOf(path: Path, extension: string, now: number): string | undefined {
    return this.find(path)?.failures.find(
      (failure) =>
        (failure.port === path.remotePort || failure.port === ANY_PORT) &&
        failure.extension === extension &&
        now < failure.until,
    )?.reason;
  }

  failures(now: number): RememberedFailure[] {
    return [...this.peers.values()].flatMap(({ failures }) =>
      failures.filter(({ until }) => now < until).map(({ until, ...failure }) => failure),
    );
  }

  /** Forgets the failures of the peers at `address`, or of every peer. */
  clearFailures(address?: string): void {
    for (const peer of this.peers.values())
      if (address === undefined || peer.address === address) peer.failures = [];
  }
}

/** On the UDP link, the stacks at one address are different peers. */
function keyOf({ remote, udpPort, scope }: Path): string | number {
  return isV4(remote) && udpPort === 0 ? remote[3] : `${remote.join()} ${udpPort} ${scope}`;
}

/** The longest segment to send before the peer has announced its MSS (RFC 1644 3.1, RFC 7413 4.1.3). */
export function earlySegmentLimit(peers: PeerCache, path: Path, linkMss: number): number {
  return Math.min(linkMss, peers.find(path)?.mss ?? defaultMss(path.remote));
}
