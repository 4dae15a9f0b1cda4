import type { EphemeralPorts } from '../../link/ephemeral-ports';
import { Queue } from '../../util/queue';
import type { Secrets } from '../common/secrets';

/** Nothing tells us when the kernel lets a port go, so one that it refused is tried again after this long. */
const RETRY_REFUSED_AFTER = 1000;
/** Each try is a system call, so one search retries no more than this many refused ports. */
const MAX_RETRIES = 16;

const enum Place {
  Listed = 1,
  Waiting = 2,
  Refused = 4,
}

interface DeferredPort {
  readonly number: number;
  readonly until: number;
}

/**
 * Lists the ephemeral ports that may be free for one destination, once so few are that random tries fail. It starts
 * with all of them. A port that is found taken is removed until there is a reason to think that it has come free.
 */
export class FreePorts {
  private readonly numbers: Uint16Array;
  private length: number;
  /** The `Place` bits of each port, which keep it from being in the list or in a queue twice. */
  private readonly places = new Uint8Array(0x10000).fill(Place.Listed);
  /** Ports whose TIME-WAIT is about to become reusable. */
  private readonly waiting = new Queue<DeferredPort>();
  private readonly refused = new Queue<DeferredPort>();

  constructor(
    private readonly secrets: Secrets,
    readonly ephemeral: EphemeralPorts,
  ) {
    this.numbers = ephemeral.numbers.slice();
    this.length = this.numbers.length;
  }

  /** Lists a port that may have become free. */
  add(number: number): void {
    if (this.ephemeral.has(number) && this.enter(number, Place.Listed)) this.numbers[this.length++] = number;
  }

  /**
   * Draws ports at random (RFC 6056 3.3.2) until `bind` gives another result than EADDRINUSE. `usableAt` is as
   * in `PortRequest`.
   */
  search(
    now: number,
    usableAt: (number: number) => number,
    bind: (number: number) => number | string,
  ): number | string {
    while (this.relist(this.waiting, Place.Waiting, now));
    // One refused port is retried even while others are left, so that the choice widens again when the kernel frees
    // them.
    this.relist(this.refused, Place.Refused, now);
    let retries = 1;
    while (this.length > 0 || (retries++ < MAX_RETRIES && this.relist(this.refused, Place.Refused, now))) {
      const index = this.secrets.random() % this.length;
      const number = this.numbers[index];
      const until = usableAt(number);
      if (until <= now) {
        const result = bind(number);
        if (result !== 'EADDRINUSE') return result;
        if (this.enter(number, Place.Refused))
          this.refused.push({ number, until: now + RETRY_REFUSED_AFTER });
      } else if (until !== Infinity && this.enter(number, Place.Waiting)) {
        this.waiting.push({ number, until });
      }
      this.numbers[index] = this.numbers[--this.length];
      this.leave(number, Place.Listed);
    }
    return 'EADDRNOTAVAIL';
  }

  /** Lists the first port of `queue` again, if its time has come. */
  private relist(queue: Queue<DeferredPort>, place: Place, now: number): boolean {
    if (!queue.first || queue.first.until > now) return false;
    const { number } = queue.shift() as DeferredPort;
    this.leave(number, place);
    this.add(number);
    return true;
  }

  /** Returns false if the port was there already. */
  private enter(number: number, place: Place): boolean {
    const before = this.places[number];
    this.places[number] |= place;
    return (before & place) === 0;
  }

  private leave(number: number, place: Place): void {
    this.places[number] &= ~place;
  }
}
