// Network namespaces for the tests and the benchmark. Each lives as long as one child process, which
// ends with this one, so nothing is left behind. Without root they sit in a user namespace.
const { execFileSync, spawn } = require('node:child_process');
const { once } = require('node:events');

const isRoot = process.getuid() === 0;
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
const HOLDER = ['sh', '-c', 'echo ready && exec cat'];

class Namespace {
  /** Namespaces that are to be linked must share an `owner`: the first of them. */
  static async create(owner) {
    const command = owner ? [...owner.prefix, 'unshare', '-n'] : ['unshare', isRoot ? '-n' : '-rn'];
    const holder = spawn(command[0], [...command.slice(1), ...HOLDER], {
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    const [first] = await Promise.race([once(holder.stdout, 'data'), once(holder, 'exit')]);
    if (!Buffer.isBuffer(first)) {
      throw new Error('Cannot make a network namespace. Run as root, or allow unprivileged user namespaces.');
    }
    const namespace = new Namespace(holder);
    namespace.sh('ip link set lo up');
    return namespace;
  }

  constructor(holder) {
    this.pid = holder.pid;
    this.prefix = [
      'nsenter',
      '-t',
      String(holder.pid),
      '-n',
      ...(isRoot ? [] : ['-U', '--preserve-credentials']),
    ];
    this.children = [holder];
  }

  sh(script) {
    return execFileSync(this.prefix[0], [...this.prefix.slice(1), 'sh', '-ec', script], {
      env,
      encoding: 'utf8',
    });
  }

  spawn(command, options) {
    const child = spawn(this.prefix[0], [...this.prefix.slice(1), ...command], { env, ...options });
    this.children.push(child);
    return child;
  }

  /** Joins the two by a veth pair on 10.77.`subnet`.0/24 and fd77:`subnet`::/64, and returns both ends. */
  link(other, subnet = 0, mtu = 1500) {
    const device = `veth${subnet}`;
    this.sh(`ip link add ${device} type veth peer name ${device} netns ${other.pid}`);
    return [this, other].map((namespace, index) => {
      const v4 = `10.77.${subnet}.${index + 1}`;
      const v6 = `fd77:${subnet + 1}::${index + 1}`;
      namespace.sh(`
        echo 0 > /proc/sys/net/ipv6/conf/${device}/accept_dad
        ip address add ${v4}/24 dev ${device}
        ip address add ${v6}/64 dev ${device} nodad
        ip link set ${device} mtu ${mtu} up`);
      return { namespace, device, v4, v6 };
    });
  }

  close() {
    for (const child of this.children) child.kill('SIGKILL');
  }
}

async function vethPair() {
  const left = await Namespace.create();
  return left.link(await Namespace.create(left));
}

function setOffloads({ namespace, device }, on) {
  const features = ['tx', 'rx', 'sg', 'tso', 'gso'].map((name) => `${name} ${on ? 'on' : 'off'}`);
  namespace.sh(`ethtool -K ${device} ${features.join(' ')} >/dev/null 2>&1`);
}

/** Drops this share of the TCP packets that arrive, before any socket sees them. */
function setLoss({ namespace, device }, share) {
  const rule = `meta l4proto tcp numgen random mod 1000 < ${Math.round(share * 1000)} drop`;
  namespace.sh(`nft 'add table netdev loss; delete table netdev loss'`);
  if (share === 0) return;
  namespace.sh(`nft 'add table netdev loss
    add chain netdev loss in { type filter hook ingress device ${device} priority 0; }
    add rule netdev loss in ${rule}'`);
}

/** Sets the kernel's algorithm for IPv4 on this link, or the host's default. False if the kernel lacks it. */
function setCongestionControl({ namespace, device, v4 }, name) {
  const route = `ip route replace ${v4.replace(/\d+$/, '0/24')} dev ${device}${name ? ` congctl ${name}` : ''}`;
  return namespace.sh(`${route} 2>/dev/null || echo refused`) === '';
}

module.exports = { Namespace, vethPair, setCongestionControl, setOffloads, setLoss };
