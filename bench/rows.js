// What the benchmark compares. Each row runs on widetcp and then with node:net at both ends.
// `linux` names an end that stays the kernel's. `target` is the ratio that the project aims for.

const EDO = { optionSpace: 'edo', requireOptionSpace: true };
const bulk = { workload: 'bulk', link: 'packet' };
const requests = { workload: 'requestReply', link: 'packet' };
const lossy = { ...bulk, offloads: false, loss: 0.02 };

module.exports = [
  { ...bulk, name: 'Bulk', target: 1.25 },
  { ...bulk, name: 'Bulk, EDO agreed', options: EDO, target: 1.25 },
  { ...bulk, name: 'Bulk to Linux', linux: 'client', target: 1 },
  { ...bulk, name: 'Bulk from Linux', linux: 'server', target: 1 },
  {
    ...bulk,
    name: 'Bulk, 200-byte option per 16 KiB',
    options: EDO,
    settings: { optionEvery: 16384 },
    target: 0.7,
  },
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
  { name: 'wrk on node:http, 256 connections', workload: 'web', link: 'packet', linux: 'client', target: 1 },
  // BBR does not slow down for random loss, so the kernel's algorithm decides these rows.
  ...['cubic', 'bbr'].flatMap((kernelControl) => [
    { ...lossy, name: `2% loss, to Linux (${kernelControl})`, kernelControl, linux: 'client', target: 0.9 },
    { ...lossy, name: `2% loss, from Linux (${kernelControl})`, kernelControl, linux: 'server', target: 0.9 },
  ]),
  { name: 'Reference: iperf3', workload: 'bulk', tool: 'iperf3' },
  { name: 'Noise: node:net against itself', workload: 'bulk' },
];
