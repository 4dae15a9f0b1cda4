import { open, stat } from 'node:fs/promises';
import type { Command } from 'commander';
import type { CodepointOptions } from '../extensions/codepoints';
import type { CodedError } from '../util/errors';
import { type DecodedSegment, Decoder, readCapture } from '../wire';
import { codepointFlag } from './link';
import { CommandError, Exit, escapeBytes, formatEnd, print, showProgress, toJson, warn } from './output';
import { integerIn, parsePort } from './values';

interface Flags {
  port?: number[];
  udpPort?: number[];
  bytes: number;
  codepoint?: CodepointOptions;
  json?: boolean;
}

const FLAG_NAMES = ['FIN', 'SYN', 'RST', 'PSH', 'ACK', 'URG', 'ECE', 'CWR', 'AE'];
const PROGRESS_INTERVAL = 2000;
const OUTPUT_BYTES = 32_768;

const flagNames = (flags: number): string[] => FLAG_NAMES.filter((_, bit) => flags & (1 << bit));

const addPort = (text: string, earlier: number[] = []): number[] => [...earlier, parsePort(text)];

function toText(number: number, seconds: number, segment: DecodedSegment, shown: number): string {
  const { options, payload, length, cookiePair, udpPorts, encapsulation, optionSpace } = segment;
  const names = flagNames(segment.flags);
  const facts = [
    `${number} ${seconds.toFixed(6)}`,
    `${formatEnd(segment.source, segment.sourcePort)} > ${formatEnd(segment.destination, segment.destinationPort)}`,
    encapsulation && `(in ${encapsulation.join(', ')})`,
    udpPorts && `(UDP ${udpPorts.join(' > ')})`,
    `[${names.join(',')}] seq ${segment.relativeSeq}`,
    names.includes('ACK') && `ack ${segment.relativeAck}`,
    `win ${segment.window} len ${length}`,
    optionSpace,
  ];
  const details = [
    ...[...new Set(options.map(({ place }) => place))].map(
      (place) =>
        `${place}: ${options.flatMap((option) => (option.place === place ? option.text : [])).join('; ')}`,
    ),
    cookiePair && `cookies: ${cookiePair.toString('hex')}`,
    payload.length > 0 &&
      shown > 0 &&
      `data: ${payload.length} bytes "${escapeBytes(payload.subarray(0, shown))}"${payload.length > shown ? '...' : ''}`,
    segment.missing > 0 && `note: its last ${segment.missing} bytes were not captured`,
    ...segment.notes.map((note) => `note: ${note}`),
  ];
  return `${[facts.filter(Boolean).join(' '), ...details.filter(Boolean)].join('\n    ')}\n`;
}

function toRecord(number: number, time: number, segment: DecodedSegment): string {
  return toJson({ number, time, ...segment, flags: flagNames(segment.flags) });
}

function summaryOf(skipped: ReadonlyMap<string, number>, packets: number): string {
  const reasons = [...skipped].sort(([, a], [, b]) => b - a);
  const total = reasons.reduce((sum, [, count]) => sum + count, 0);
  return `skipped ${total} of ${packets} packets: ${reasons.map(([reason, count]) => `${reason} (${count})`).join('; ')}.`;
}

async function openInput(file: string): Promise<AsyncIterable<Buffer>> {
  if (file === '-' && process.stdin.isTTY)
    throw new CommandError('name a capture file, or pipe one in.', Exit.Usage);
  if (file === '-') return process.stdin;
  try {
    const handle = await open(file);
    if ((await handle.stat()).isDirectory()) throw { code: 'EISDIR' };
    return handle.createReadStream();
  } catch (error) {
    const { code } = error as CodedError;
    const why =
      { ENOENT: 'there is no such file', EISDIR: 'it is a folder', EACCES: 'you may not read it' }[code] ??
      code;
    throw new CommandError(`cannot read ${file}: ${why}.`, Exit.Usage, code);
  }
}

async function decode(file: string, flags: Flags): Promise<void> {
  const decoder = new Decoder({ codepoints: flags.codepoint, udpPorts: flags.udpPort });
  const counts = { packets: 0, segments: 0, cut: 0, cutAt: Infinity, midConnection: 0 };
  const { skipped } = decoder;
  const isLive = file === '-' || !(await stat(file).catch(() => undefined))?.isFile();
  let reasonsTold = 0;
  let [output, start, progressAt] = ['', NaN, Date.now() + PROGRESS_INTERVAL];
  const flush = (): Promise<void> => {
    const text = output;
    output = '';
    return print(text);
  };
  /** Prints what has been decoded before waiting for more input, so that a live capture is shown as it comes. */
  async function* flushing(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      yield chunk;
      await flush();
      // A live capture may never end, so it cannot wait for the summary.
      if (isLive)
        for (const reason of [...skipped.keys()].slice(reasonsTold)) warn(`skipping packets: ${reason}.`);
      reasonsTold = skipped.size;
      if (Date.now() < progressAt || process.stdout.isTTY) continue;
      showProgress(`Read ${counts.packets} packets`);
      progressAt = Date.now() + PROGRESS_INTERVAL;
    }
  }

  try {
    for await (const frame of readCapture(flushing(await openInput(file)))) {
      const { time, bytes, length } = frame;
      if (counts.packets++ === 0) start = time;
      if (bytes.length < length)
        Object.assign(counts, { cut: counts.cut + 1, cutAt: Math.min(counts.cutAt, bytes.length) });
      for (const segment of decoder.decodeFrame(frame)) {
        const { sourcePort, destinationPort } = segment;
        if (flags.port?.every((port) => port !== sourcePort && port !== destinationPort)) continue;
        counts.segments++;
        if (segment.isMidConnection) counts.midConnection++;
        output += flags.json
          ? toRecord(counts.packets, time, segment)
          : toText(counts.packets, time - start, segment, flags.bytes);
      }
      if (output.length > OUTPUT_BYTES) await flush();
    }
  } finally {
    await flush();
    showProgress('');
    if (skipped.size > 0) warn(summaryOf(skipped, counts.packets));
    if (counts.cut > 0)
      warn(
        `${counts.cut} packets were truncated to a snap length of ${counts.cutAt} bytes, so options and data may be missing. Capture with "tcpdump -s 0".`,
      );
    if (counts.midConnection > 0)
      warn(
        `the capture starts mid-connection for ${counts.midConnection} connection(s). Without the handshake, each segment is read by the scheme that it claims.`,
      );
  }
  const unknownLinks = [...skipped.keys()].filter((reason) => reason.startsWith('link type'));
  if (unknownLinks.length > 0) {
    const message = `${unknownLinks.join(', ')} cannot be read. Capture Ethernet, raw IP or Linux cooked frames.`;
    throw new CommandError(message, Exit.Failed, 'ERR_CAPTURE_LINK_TYPE');
  }
  if (counts.segments === 0)
    warn(
      `no TCP segment${flags.port ? ' on that port' : ''} was found in ${counts.packets} packets.${counts.cut > 0 ? ' For the UDP link, give --udp-port.' : ''}`,
    );
}

export function defineDecode(command: Command): Command {
  return command
    .description(
      "Print the segments and options in a pcap or pcapng capture, following each connection's negotiation.",
    )
    .argument('[file]', 'the capture, or - for standard input', '-')
    .option('-p, --port <port>', 'show only this TCP port (repeatable)', addPort)
    .option('-b, --bytes <count>', "how much of each segment's data to show", integerIn(0, 1 << 20), 32)
    .option('--udp-port <port>', 'a port of the UDP link, if its datagrams are cut (repeatable)', addPort)
    .addOption(codepointFlag())
    .option('--json', 'print a line of JSON for each segment, with all its data')
    .addHelpText(
      'after',
      `
Examples:
  widetcp decode capture.pcapng --port 7000
  tcpdump -i any -U -w - port 7000 | widetcp decode --json`,
    )
    .action(decode);
}
