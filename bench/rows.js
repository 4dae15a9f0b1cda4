// What the benchmark compares. Each row runs on widetcp, and then with node:net at both ends. `linux` names an end that
// stays the kernel's, `options` are for `connect` and `createServer`, and `settings` are for the workload.

const scheme = (optionSpace) => ({ optionSpace, requireOptionSpace: true });
const EDO = scheme('edo');
const INNER = scheme('inner-space');
const tcpAo = (algorithm) => ({ tcpAo: { keys: [{ sendId: 1, recvId: 1, secret: 'secret', algorithm }] } });

const bulk = { workload: 'bulk', link: 'raw' };
const perChunk = { ...bulk, settings: { optionEvery: 16384 } };
const requests = (connections, hasOption) => ({
  workload: 'requestReply',
  link: 'raw',
  settings: { connections, hasOption },
});
const shortConnections = { workload: 'transactions', link: 'raw', settings: { connections: 32 } };
const oneShot = { ...shortConnections, workload: 'oneShot' };
const lossy = { ...bulk, offloads: false, loss: 0.02 };

/** The default run, which uses the default link and its default settings. */
const MAIN = [
  { ...bulk, name: 'Bulk' },
  { ...perChunk, name: 'Bulk, an option per 16 KiB', options: EDO },
  { ...requests(1), name: 'Request/reply, 1 connection' },
  { ...requests(256), name: 'Request/reply, 256 connections' },
  { ...requests(256, true), name: 'The same, an option each way', options: EDO },
  { ...shortConnections, name: 'Connect/request/close, 32 at once' },
  { name: 'HTTP, wrk with 256 connections', workload: 'web', link: 'raw', linux: 'client' },
];

/** What `--all` adds. */
const MORE = [
  { ...bulk, name: 'Bulk, immutable writes', options: { immutableWrites: true } },
  { ...bulk, name: 'Bulk', link: 'packet' },
  { ...bulk, name: 'Bulk, EDO agreed', options: EDO },
  { ...bulk, name: 'Bulk to Linux', linux: 'client' },
  { ...bulk, name: 'Bulk from Linux', linux: 'server' },
  { ...perChunk, name: 'Option per 16 KiB, Inner Space', options: INNER },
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
  },
  { ...bulk, name: 'Bulk, MD5', options: { md5Key: 'secret' } },
  { ...bulk, name: 'Bulk, TCP-AO with HMAC-SHA-1', options: tcpAo('hmac-sha-1-96') },
  { ...bulk, name: 'Bulk, TCP-AO with AES-CMAC', options: tcpAo('aes-128-cmac-96') },
  { ...bulk, name: 'Bulk, offloads off', offloads: false },
  { ...requests(256), name: 'Request/reply, 256 connections', link: 'packet' },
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
  },
  {
    ...oneShot,
    name: 'Transactions, Rapid Restart',
    options: { ...scheme('tcpct'), tcpct: { synDataLimit: 496, respond: true, rapidRestart: true } },
  },
  // BBR does not slow down for random loss, so the kernel's algorithm decides these rows.
  ...['cubic', 'bbr'].flatMap((kernelControl) => [
    { ...lossy, name: `2% loss, to Linux (${kernelControl})`, kernelControl, linux: 'client' },
    { ...lossy, name: `2% loss, from Linux (${kernelControl})`, kernelControl, linux: 'server' },
  ]),
  // The server sends, so these put widetcp's BBR beside the kernel's.
  ...[0.1, 1, 2].map((percent) => ({
    ...lossy,
    name: `BBR at ${percent}% loss, to Linux`,
    loss: percent / 100,
    options: { congestionControl: 'bbr' },
    kernelControl: 'bbr',
    linux: 'client',
  })),
  { name: 'Reference: iperf3', workload: 'bulk', tool: 'iperf3' },
  { name: 'Noise: node:net against itself', workload: 'bulk' },
];

module.exports = { MAIN, MORE };
