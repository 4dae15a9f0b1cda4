import { Offload } from '../engine/layout';

const YOUR_WORD = "set link: { type: 'raw', offload: true } if no output rule or NAT applies to this traffic";

const REASONS: Record<Offload, string | null> = {
  [Offload.InUse]: null,
  [Offload.TurnedOff]: 'link.offload is false',
  [Offload.Unsupported]: 'the link, the kernel or a limit on address families does not allow it',
  [Offload.NoRoute]: 'there is no route to the peer',
  [Offload.LocalPeer]: 'the peer is on this host',
  [Offload.NotEthernet]: 'the route to the peer is a tunnel, or its interface is not Ethernet',
  [Offload.OtherInterface]: 'the route to the peer does not use link.interface',
  [Offload.Ipsec]: 'an IPsec policy covers the connection',
  [Offload.Firewall]: `the host has firewall rules: ${YOUR_WORD}`,
  [Offload.ConnectionTracking]: `the host tracks connections: ${YOUR_WORD}`,
  [Offload.RulesInvisible]: `the firewall and IPsec policies cannot be read: run as root with CAP_NET_ADMIN, or ${YOUR_WORD}`,
};

/** Says why segmentation offload is not in use, and what would allow it. Returns null if it is in use. */
export function whyNoOffload(offload: Offload): string | null {
  return REASONS[offload];
}
