// A link-local IPv6 address needs a zone, which is an interface, to say which link it is on (RFC 4007 11).
import { readFileSync } from 'node:fs';

/** Lists the interfaces that have an IPv6 address. Unlike `os.networkInterfaces`, it includes those with no carrier. */
function interfaces(): { index: number; name: string }[] {
  try {
    const rows = readFileSync('/proc/self/net/if_inet6', 'latin1').matchAll(
      /^\w+ (\w+) \w+ \w+ \w+ +(\S+)$/gm,
    );
    return [...rows].map(([, index, name]) => ({ index: Number.parseInt(index, 16), name }));
  } catch {
    return [];
  }
}

/** Returns the index of the interface that `zone` names or numbers, or zero if there is none. */
export function parseZone(zone: string): number {
  return interfaces().find(({ name }) => name === zone)?.index ?? Number(zone) >>> 0;
}

export function formatZone(scope: number): string {
  return interfaces().find(({ index }) => index === scope)?.name ?? String(scope);
}
