// What the benchmark compares. Each row runs on widetcp and then with node:net at both ends.
// `linux` names an end that stays the kernel's. `target` is the ratio that the project aims for.

const bulk = { workload: 'bulk', link: 'packet' };
const requests = { workload: 'requestReply', link: 'packet' };
const lossy = { ...bulk, offloads: false, loss: 0.02 };
const scheme = (optionSpace) => ({ optionSpace, requireOptionSpace: true });
const EDO = scheme('edo');
const INNER = scheme('inner-space');
const perChunk = { ...bulk, settings: { optionEvery: 16384 } };
const oneShot = { workload: 'oneShot', link: 'packet', settings: { connections: 32 } };

module.exports = [
  { ...bulk, name: 'Bulk', target: 1.25 },
  { ...bulk, name: 'Bulk', link: 'raw', target: 1 },
  { ...bulk, name: 'Bulk, EDO agreed', options: EDO, target: 1.25 },
  { ...bulk, name: 'Bulk to Linux', linux: 'client', target: 1 },
  { ...bulk, name: 'Bulk from Linux', linux: 'server', target: 1 },
  { ...perChunk, name: 'Option per 16 KiB, EDO', options: EDO, target: 0.7 },
  { ...perChunk, name: 'Option per 16 KiB, Inner Space', options: INNER, target: 1 },
  { ...perChunk, name: 'Option per 16 KiB, Long Options', options: scheme('long-options') },
  { ...perChunk, name: 'Option per 16 KiB, extended', options: scheme('extended-segments') },
  { ...perChunk, name: 'Option per 16 KiB, TCPCT', options: scheme('tcpct') },
  { ...bulk, name: 'Bulk, Inner Space', options: INNER },
  { ...bulk, name: 'Bulk, Inner Space, all zeros', options: INNER, settings: { zeros: true } },
  { ...bulk, name: 'Bulk, Echo and Aggregated agreed', options: { echo: true, aggregate: true } },
  { ...bulk, name: 'Bulk, RFC 1072 Echo', options: { rfc1072Echo: true } },
  {
    ...bulk,
    name: 'Bulk, 200 bytes on every segment',
    link: 'udp',
    options: EDO,
    settings: { segmentOption: true },
    target: 0.6,
  },
  { ...bulk, name: 'Bulk, offloads off', link: 'raw', offloads: false, target: 0.4 },
  { ...requests, name: 'Request/reply, 256 connections', settings: { connections: 256 }, target: 2 },
  {
    ...requests,
    name: 'Request/reply, 256 connections',
    link: 'raw',
    settings: { connections: 256 },
    target: 2,
  },
  { ...requests, name: 'Request/reply, 1 connection', settings: { connections: 1 }, target: 0.9 },
  {
    name: 'Connect/request/close, 32 at once',
    workload: 'transactions',
    link: 'packet',
    settings: { connections: 32 },
    target: 2,
  },
  { ...oneShot, name: 'Transactions, plain' },
  { ...oneShot, name: 'Transactions, Aggregated', options: { aggregate: true } },
  { ...oneShot, name: 'Transactions, EchoCookie', options: { echoCookie: true, synCookies: 'always' } },
  { ...oneShot, name: 'Transactions, Fast Open', options: { fastOpen: true } },
  { ...oneShot, name: 'Transactions, T/TCP', options: { ttcp: { trust: ['10.77.0.0/24'] } } },
  { ...oneShot, name: 'Transactions, TCPCT', options: scheme('tcpct') },
  {
    ...oneShot,
    name: 'Transactions, TCPCT respond',
    options: { ...scheme('tcpct'), tcpct: { synDataLimit: 496, respond: true } },
    target: 3,
  },
  {
    ...oneShot,
    name: 'Transactions, Rapid Restart',
    options: { ...scheme('tcpct'), tcpct: { synDataLimit: 496, respond: true, rapidRestart: true } },
  },
  { name: 'wrk on node:http, 256 connections', workload: 'web', link: 'packet', linux: 'client', target: 1 },
  // BBR does not slow down for random loss, so the kernel's algorithm decides these rows.
  ...['cubic', 'bbr'].flatMap((kernelControl) => [
    { ...lossy, name: `2% loss, to Linux (${kernelControl})`, kernelControl, linux: 'client', target: 0.9 },
    { ...lossy, name: `2% loss, from Linux (${kernelControl})`, kernelControl, linux: 'server', target: 0.9 },
  ]),
  { name: 'Reference: iperf3', workload: 'bulk', tool: 'iperf3' },
  { name: 'Noise: node:net against itself', workload: 'bulk' },
];
