import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { networkInterfaces, release } from 'node:os';
import type { Command } from 'commander';
import { Offload } from '../engine/layout';
import { whyNoOffload } from '../link/offload';
import { Context } from '../net/context';
import { type Address, parseAddress, type ScopedAddress } from '../packet/address';
import { createStack, type LinkOptions } from '../public';
import type { CodedError } from '../util/errors';
import { Exit, formatTable, print, toJson } from './output';

interface Check {
  readonly name: string;
  readonly ok: boolean;
  readonly detail: string;
}

const CAP_NET_ADMIN = 12n;
const CAP_NET_RAW = 13n;
const WANTED_QUEUE_BYTES = 8 << 20;
const OFFLOADS = {
  'tx-checksumming': 'tx',
  'rx-checksumming': 'rx',
  'tcp-segmentation-offload': 'tso',
  'generic-segmentation-offload': 'gso',
  'generic-receive-offload': 'gro',
};

function readText(file: string): string {
  try {
    return readFileSync(file, 'latin1');
  } catch {
    return '';
  }
}

/** Returns what a tool prints, or an empty string if the tool is missing. */
function outputOf(tool: string, ...args: string[]): string {
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  return spawnSync(tool, args, { env, encoding: 'latin1', timeout: 5000 }).stdout ?? '';
}

function hasCapability(bit: bigint): boolean {
  const [, mask = '0'] = /^CapEff:\s*(\w+)/m.exec(readText('/proc/self/status')) ?? [];
  return ((BigInt(`0x${mask}`) >> bit) & 1n) === 1n;
}

function checkKernel(): Check[] {
  const [major, minor] = release()
    .split('.')
    .map((part) => Number.parseInt(part, 10));
  const isRecent = major + minor / 100 >= 5;
  const queue = Number(readText('/proc/sys/net/core/rmem_max'));
  const isQueueEnough = queue >= WANTED_QUEUE_BYTES || hasCapability(CAP_NET_ADMIN);
  const fastOpen = Number(readText('/proc/sys/net/ipv4/tcp_fastopen'));
  const roles = ['clients', 'servers'].filter((_, bit) => fastOpen & (1 << bit));
  const needsNoCookie = (fastOpen & 0x200) !== 0;
  return [
    {
      name: 'kernel',
      ok: process.platform === 'linux' && isRecent,
      detail: `${process.platform} ${release()}, ${isRecent ? 'with' : 'too old for'} UDP_SEGMENT and UDP_GRO`,
    },
    {
      name: 'CAP_NET_RAW',
      ok: hasCapability(CAP_NET_RAW),
      detail: hasCapability(CAP_NET_RAW)
        ? 'held'
        : 'missing: run as root, or grant it ("--cap-add NET_RAW" in Docker), to talk to ordinary TCP peers',
    },
    {
      name: 'receive queue',
      ok: isQueueEnough,
      detail: isQueueEnough
        ? '8 MiB'
        : `smaller than 8 MiB, which loses packets under load: sysctl -w net.core.rmem_max=${WANTED_QUEUE_BYTES}`,
    },
    {
      name: "kernel's Fast Open",
      ok: !needsNoCookie,
      detail: needsNoCookie
        ? "it needs no cookie, so the kernel's servers would deliver an Inner Space SYN's options as data"
        : `on for ${roles.join(' and ') || 'nobody'}`,
    },
  ];
}

function checkOffloads(name: string): Check {
  const features = outputOf('ethtool', '-k', name);
  if (!features)
    return { name: `offloads of ${name}`, ok: true, detail: 'unknown: install ethtool to see them' };
  const states = Object.entries(OFFLOADS).map(
    ([feature, short]) => `${short} ${features.includes(`${feature}: on`) ? 'on' : 'off'}`,
  );
  const isSlow = states.includes('tx off') || (states.includes('tso off') && states.includes('gso off'));
  return {
    name: `offloads of ${name}`,
    ok: !isSlow,
    detail: states.join(', ') + (isSlow ? '; bulk sending will be slow' : ''),
  };
}

/** Asks the raw link about the host's policies, and about the way to a neighbour on each of `interfaces`. */
function checkRawLink(interfaces: readonly string[]): Check[] {
  const context = new Context({});
  const { link, engine } = context.host();
  const offloads = interfaces.map((name) => {
    const [own] = (networkInterfaces()[name] ?? []).filter(({ internal }) => !internal);
    const { address, scope } = parseAddress(
      `${own.address}${own.scopeid ? `%${own.scopeid}` : ''}`,
    ) as ScopedAddress;
    // Of the other addresses near ours, one may be the subnet's broadcast address or another of our own.
    const offload = [1, 2, 3]
      .map((bits): Address => [address[0], address[1], address[2], address[3] ^ bits])
      .map((remote) =>
        link.offloadFor({ local: address, remote, localPort: 0, remotePort: 0, udpPort: 0, scope }),
      )
      .find((each) => each !== Offload.NoRoute && each !== Offload.LocalPeer);
    const reason = whyNoOffload(offload ?? Offload.NoRoute);
    return {
      name: `raw link's offload on ${name}`,
      ok: reason === null,
      detail: reason ? `not in use, as ${reason}` : 'in use',
    };
  });
  const seesIpsec = engine.native.canSeeIpsec();
  context.release();
  const detail = seesIpsec
    ? 'can be read, so a link obeys each one or fails with ERR_IPSEC_POLICY'
    : 'cannot be read without CAP_NET_ADMIN. The raw link would send in the clear past one that selects by port, and the packet link and offload: true past any';
  return [...offloads, { name: 'IPsec policies', ok: seesIpsec, detail }];
}

/** Opening a link sends nothing. */
async function checkLink(name: string, link: LinkOptions): Promise<Check> {
  try {
    await createStack({ link }).close();
    return { name, ok: true, detail: 'opens' };
  } catch (error) {
    const { code, message } = error as CodedError;
    return {
      name,
      ok: false,
      detail: code === 'EPERM' ? 'needs CAP_NET_RAW' : message.replaceAll('\n', ' '),
    };
  }
}

async function doctor({ json }: { json?: boolean }): Promise<void> {
  const routed = /^(\S+)\t00000000\t/m.exec(readText('/proc/net/route'))?.[1];
  const interfaces = Object.entries(networkInterfaces())
    .flatMap(([name, addresses]) =>
      addresses?.some(({ internal }) => !internal) && !name.includes(':') ? name : [],
    )
    .sort((a, b) => Number(b === routed) - Number(a === routed));
  const udp = await checkLink('udp link', { type: 'udp' });
  const raw = await checkLink('raw link', { type: 'raw' });
  const packets = await Promise.all(
    interfaces.map((name) => checkLink(`packet link on ${name}`, { type: 'packet', interface: name })),
  );
  const checks = [
    ...checkKernel(),
    udp,
    raw,
    ...(raw.ok ? checkRawLink(interfaces) : []),
    ...packets,
    ...interfaces.map(checkOffloads),
  ];
  const fastest = interfaces.find((_, index) => packets[index].ok);
  const recommended = raw.ok ? 'raw' : udp.ok ? 'udp' : null;
  const advice = [
    raw.ok && 'Use the raw link: it reaches any TCP, behind the firewall.',
    fastest &&
      `The packet link on ${fastest} always has offload, and can share a port. The host's firewall does not protect it.`,
    recommended === 'udp' && 'Use the udp link. It joins only widetcp ends.',
    !recommended && 'No link opens here.',
  ].filter(Boolean);
  const table = formatTable(checks.map(({ name, ok, detail }) => [ok ? 'ok' : '!!', name, detail]));
  await print(
    json
      ? toJson({ checks, recommended, fastestInterface: fastest ?? null })
      : `${table}\n${advice.join('\n')}\n`,
  );
  if (!recommended) process.exitCode = Exit.Unavailable;
}

export function defineDoctor(command: Command): Command {
  return command
    .description(
      "Check this host's privileges, kernel and offloads, and say which link to use. It sends nothing.",
    )
    .option('--json', 'print the results as JSON')
    .addHelpText('after', '\nExample:\n  widetcp doctor --json')
    .action(doctor);
}
