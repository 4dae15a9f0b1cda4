import { readFileSync } from 'node:fs';

/** The kernel does not announce a change to its settings, so they are read again after this many milliseconds. */
const READ_AGAIN_AFTER = 1000;

/** The ports that may be given out when the application names none. */
export class EphemeralPorts {
  readonly numbers: Uint16Array;
  private readonly members = new Uint8Array(0x10000);

  /** The arguments are in the formats of Linux's `ip_local_port_range` and `ip_local_reserved_ports`. */
  constructor(
    readonly range: string,
    readonly reserved: string,
  ) {
    const [first, last] = range.trim().split(/\s+/).map(Number);
    this.members.fill(1, first, last + 1);
    for (const [, from, to = from] of reserved.matchAll(/(\d+)(?:-(\d+))?/g))
      this.members.fill(0, Number(from), Number(to) + 1);
    const numbers = new Uint16Array(last + 1 - first);
    let count = 0;
    for (let number = first; number <= last; number++) if (this.has(number)) numbers[count++] = number;
    this.numbers = numbers.subarray(0, count);
  }

  has(number: number): boolean {
    return this.members[number] === 1;
  }
}

let usual: EphemeralPorts | undefined;

/** Linux's default range, which administrators already keep their services out of. */
export function usualPorts(): EphemeralPorts {
  usual ??= new EphemeralPorts('32768\t60999\n', '\n');
  return usual;
}

/** Follows the host's two settings, which apply to IPv6 as well. */
export class HostPorts {
  private ports: EphemeralPorts | undefined = undefined;
  private readAt = -Infinity;

  /** Returns the same object for as long as the settings stay the same. */
  get(now: number): EphemeralPorts {
    if (this.ports && now < this.readAt + READ_AGAIN_AFTER) return this.ports;
    this.readAt = now;
    this.ports ??= usualPorts();
    try {
      const [range, reserved] = ['ip_local_port_range', 'ip_local_reserved_ports'].map((name) =>
        readFileSync(`/proc/sys/net/ipv4/${name}`, 'latin1'),
      );
      if (range !== this.ports.range || reserved !== this.ports.reserved)
        this.ports = new EphemeralPorts(range, reserved);
    } catch {
      // The process may be out of descriptors, or have no /proc. What was last known is then the best guess.
    }
    return this.ports;
  }
}
