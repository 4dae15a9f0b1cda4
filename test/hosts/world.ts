// A world is a few network namespaces, and programs in them that use one kind of TCP.
import { Namespace } from '../support/namespaces';
import { start } from '../support/remote';

export const UDP_PORT = 9000;
const ONLY_NET_RAW = ['setpriv', '--bounding-set', '-all,+net_raw,+dac_override'];

/** The `createStack` options of each kind, or 'linux' for node:net. */
export const KINDS = {
  'node:net': 'linux',
  raw: {},
  packet: { link: { type: 'packet', interface: 'veth0' } },
  udp: { link: { type: 'udp', port: UDP_PORT } },
};

/** Gives the results of `task` for IPv4 and then IPv6, or just one if they are the same. */
export async function inBothFamilies(task) {
  const results = [await task('v4'), await task('v6')];
  return JSON.stringify(results[0]) === JSON.stringify(results[1]) ? results[0] : results;
}

export class World {
  namespaces = [];
  children = [];

  constructor(public kind) {}

  async namespace() {
    this.namespaces.push(await Namespace.create(this.namespaces[0]));
    return this.namespaces.at(-1);
  }

  /** Returns the two ends of a veth pair: `host` is the one under test, on veth0. */
  async pair() {
    const [host, peer] = (await this.namespace()).link(await this.namespace());
    return { host, peer };
  }

  /** Starts the program under test. Its methods are the calls of program.js. */
  program({ namespace }, { kind = KINDS[this.kind], onlyNetRaw = false, prefix = [] } = {}) {
    const task = (tools, kind) => require('../hosts/program')(tools, kind);
    const { child, ready, exit } = start(
      [...namespace.prefix, ...(onlyNetRaw ? ONLY_NET_RAW : prefix)],
      task,
      kind,
    );
    this.children.push(child);
    const waiting = [];
    child.on('message', ({ id, value }) => waiting[id]?.(value));
    const call = async (name, args) => {
      await ready;
      const answer = new Promise((resolve) => child.send({ id: waiting.push(resolve) - 1, name, args }));
      return Promise.race([answer, exit.then((code) => `the program ended with ${code}`)]);
    };
    return new Proxy({}, { get: (_, name) => (name === 'then' ? undefined : (...args) => call(name, args)) });
  }

  /** Starts an echo server on port 7000, which is Linux's unless the link under test needs its own kind. */
  async peerProgram(end) {
    const program = this.program(end, { kind: this.kind === 'udp' ? KINDS.udp : 'linux' });
    await program.listen({ port: 7000 });
    return program;
  }

  /** Starts an echo server on port 7000 at each end. */
  async programs(host, peer, options = {}) {
    const us = this.program(host, options);
    const [them] = await Promise.all([this.peerProgram(peer), us.listen({ port: 7000 })]);
    return { us, them };
  }

  close() {
    for (const child of this.children) child.kill('SIGKILL');
    for (const namespace of this.namespaces) namespace.close();
  }
}

export const sh = ({ namespace }, script) => namespace.sh(script);
export const nft = (end, rules) => sh(end, `nft -f - <<'END'\n${rules}\nEND`);
export const sysctl = (end, name, value) => sh(end, `echo '${value}' > /proc/sys/net/${name}`);

/** The packets that have matched the nftables rule that has these words. */
export const counted = (end, words) =>
  Number(RegExp(`${words}.* counter packets (\\d+)`).exec(sh(end, 'nft list ruleset'))[1]);

export function forward(router) {
  sysctl(router, 'ipv4/ip_forward', 1);
  sysctl(router, 'ipv6/conf/all/forwarding', 1);
}

export function routeAllVia(end, { v4, v6 }) {
  sh(end, `ip route add default via ${v4}; ip route add default via ${v6}`);
}

/** Runs `ip` for each family, with the arguments that `line` gives for it. */
export function ipBoth(end, line) {
  sh(end, `ip -4 ${line('v4')}; ip -6 ${line('v6')}`);
}

/** Makes `host` a Docker host, with a container on a bridge behind masquerade, and port 7000 and UDP published. */
export async function addContainer(world, host) {
  const [container, bridge] = (await world.namespace()).link(host.namespace, 1);
  sh(container, 'ip link set veth1 down; ip link set veth1 name veth0 up');
  sh(container, `ip address add ${container.v6}/64 dev veth0 nodad`);
  sh(
    host,
    `ip address flush dev veth1
    ip link add docker0 type bridge
    echo 0 > /proc/sys/net/ipv6/conf/docker0/accept_dad
    ip link set veth1 master docker0
    ip address add ${bridge.v4}/24 dev docker0
    ip address add ${bridge.v6}/64 dev docker0 nodad
    ip link set docker0 up`,
  );
  forward(host);
  routeAllVia(container, bridge);
  nft(
    host,
    `table inet docker {
      chain published {
        type nat hook prerouting priority -100
        iifname veth0 meta l4proto { tcp, udp } th dport { 7000, ${UDP_PORT} } dnat ip to ${container.v4}
        iifname veth0 meta l4proto { tcp, udp } th dport { 7000, ${UDP_PORT} } dnat ip6 to ${container.v6}
      }
      chain outbound { type nat hook postrouting priority 100; iifname docker0 masquerade; }
      chain forwarded { type filter hook forward priority 0; ct state invalid drop; }
    }`,
  );
  return container;
}

/** A firewall that lets in port 7000, the UDP link's and what belongs to a known flow. `rest` is the last rule. */
export function addFirewall(host, rest = '') {
  const allowed = `ct state established,related accept
    ct state invalid counter drop
    meta l4proto ipv6-icmp accept
    meta l4proto { tcp, udp } th dport { 7000, ${UDP_PORT} } accept`;
  nft(
    host,
    `table inet firewall {
      chain inbound {
        type filter hook input priority 0; policy drop
        ${allowed}
        ${rest}
      }
      chain outbound {
        type filter hook output priority 0; policy drop
        ${allowed}
      }
    }`,
  );
}

/** Resolves once `condition` is true. */
export async function until(condition) {
  for (let tries = 0; !(await condition()); tries++) {
    if (tries === 1000) throw new Error(`This never became true: ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}
