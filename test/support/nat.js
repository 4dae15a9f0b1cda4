// A Linux NAT like Docker's, between two hosts, all in network namespaces.
const { Namespace } = require('./namespaces');

/**
 * The ports of the host inside are published at the NAT's address, and its own connections are masqueraded.
 * The host outside has no route to the one inside. `way` puts the server inside ('DNAT') or outside ('masquerade').
 */
async function dockerLikeNat(way, dropsInvalid) {
  const nat = await Namespace.create();
  const [published, outside] = nat.link(await Namespace.create(nat), 0);
  const [gateway, inside] = nat.link(await Namespace.create(nat), 1);
  inside.namespace.sh(`ip route add default via ${gateway.v4}`);
  nat.sh(`echo 1 > /proc/sys/net/ipv4/ip_forward
    nft -f - <<END
    table ip docker {
      set invalid { type inet_service . inet_service; flags dynamic; }
      chain inspect {
        type filter hook prerouting priority -150;
        ct state invalid tcp flags & rst == 0 add @invalid { tcp sport . tcp dport }
        ${dropsInvalid ? 'ct state invalid drop' : ''}
      }
      chain publish {
        type nat hook prerouting priority -100;
        iifname ${published.device} meta l4proto tcp dnat to ${inside.v4}
      }
      chain hide {
        type nat hook postrouting priority 100;
        oifname ${published.device} masquerade
      }
    }
END`);

  const [client, server] = way === 'DNAT' ? [outside, inside] : [inside, outside];
  return {
    client: client.namespace,
    server: server.namespace,
    /** Where the client finds the server. */
    host: way === 'DNAT' ? published.v4 : outside.v4,
    /** The source and destination ports of the segments that connection tracking has rejected, resets aside. */
    invalidPorts: () =>
      [...nat.sh('nft -n list set ip docker invalid').matchAll(/(\d+) \. (\d+)/g)].map((pair) =>
        pair.slice(1).map(Number),
      ),
    close() {
      for (const namespace of [inside.namespace, outside.namespace, nat]) namespace.close();
    },
  };
}

module.exports = { dockerLikeNat };
