// This file has what `listen` and `connect` share: their flags, and the joining of a socket to standard input and
// output.
import { fstatSync } from 'node:fs';
import { Transform } from 'node:stream';
import type { Command } from 'commander';
import type { ApplicationOption } from '../packet/application-options';
import { isCoreCodepoint, type ReceivedOption } from '../packet/options';
import type { OptionSpace, Socket } from '../public';
import type { CodedError } from '../util/errors';
import type { LinkFlags } from './link';
import { CommandError, Exit, formatEnd, toJson, warn } from './output';
import { addOption, addSchemes, parseHex } from './values';

export const EXTENSIONS = ['aggregate', 'echo', 'echoCookie', 'rfc1072Echo', 'fastOpen', 'ttcp'] as const;

const WARNING_DELAY = 1000;

export interface NetcatFlags extends LinkFlags {
  optionSpace?: OptionSpace[];
  requireOptionSpace?: boolean;
  option?: ApplicationOption[];
  synOption?: ApplicationOption[];
  segmentOption?: ApplicationOption[];
  sendEcho?: Buffer;
  json?: boolean;
  quiet?: boolean;
}

export function addNetcatFlags(command: Command, defaultSchemes: string): Command {
  return command
    .hook('preAction', () => {
      if (fstatSync(0).isDirectory())
        throw new CommandError('standard input is a folder. Give a file.', Exit.Usage);
    })
    .optionsGroup('TCP options (ID is an ExID such as a001, or kind:77; each flag may be repeated):')
    .option('-o, --option <id=hex>', 'bind an option to the first byte sent', addOption)
    .option('--syn-option <id=hex>', 'put an option in the SYN or SYN/ACK', addOption)
    .option('--segment-option <id=hex>', 'put an option on every segment', addOption)
    .optionsGroup('Extensions:')
    .option(
      '-s, --option-space <list>',
      `none, or some of edo, inner-space, long-options, extended-segments, tcpct (default: ${defaultSchemes})`,
      addSchemes,
    )
    .option('--require-option-space', 'fail instead of falling back to plain TCP')
    .option('--send-echo <hex>', 'send an Echo option, and show the reply', parseHex);
}

const fieldsOf = ({ kind, exid, data }: ReceivedOption): object => ({ kind, exid, data });

function describeOption({ kind, exid, data }: ReceivedOption): string {
  const id = exid === undefined ? `kind:${kind}` : exid.toString(16).padStart(4, '0');
  return `${id}=${data.toString('hex')}`;
}

/**
 * Prints an event. With --json it is a line on standard output. Otherwise it goes to standard error, so that standard
 * output has only the data.
 */
export function announce(flags: NetcatFlags, event: object, text: string): void {
  if (flags.json) process.stdout.write(toJson(event));
  else if (!flags.quiet) process.stderr.write(`${text}\n`);
}

function announceConnection(socket: Socket, flags: NetcatFlags): void {
  const { remoteAddress, remotePort, optionSpace, peerSynOptions } = socket;
  const { extensions, declined, optionRoom } = socket.info();
  const inSyn = peerSynOptions.filter(({ kind }) => !isCoreCodepoint(kind)).map(describeOption);
  // Only a client says why an extension is off. A listener has them all on, and would list every one that its client
  // did not ask for.
  const reasons = socket.server
    ? []
    : Object.entries(declined).map(([name, why]) => `\n  ${name} is off: ${why}`);
  announce(
    flags,
    {
      event: 'connected',
      remoteAddress,
      remotePort,
      optionSpace,
      extensions,
      declined,
      optionRoom,
      synOptions: peerSynOptions.map(fieldsOf),
    },
    `Connected to ${formatEnd(remoteAddress, remotePort)} with ${extensions.join(', ') || 'plain TCP'}${reasons.join('')}` +
      (inSyn.length > 0 ? `\n  its SYN had ${inSyn.join(' ')}` : ''),
  );
}

function dataEvents(): Transform {
  let offset = 0;
  return new Transform({
    transform(data: Buffer, _encoding, done) {
      done(null, toJson({ event: 'data', offset, data }));
      offset += data.length;
    },
  });
}

/** Sends the options that the flags name. Call it before anything is written, so that they go with the first byte. */
export function sendOptions(socket: Socket, flags: NetcatFlags): void {
  if (flags.segmentOption) socket.setSegmentOptions(flags.segmentOption);
  for (const option of flags.option ?? []) socket.sendOption(option);
  if (flags.sendEcho) socket.echo(flags.sendEcho);
}

/** Joins the socket to standard input and output, and resolves when both directions have ended. */
export function attach(socket: Socket, flags: NetcatFlags): Promise<void> {
  const { stdin, stdout } = process;
  if (socket.connecting) socket.once('connect', () => announceConnection(socket, flags));
  else announceConnection(socket, flags);
  socket.on('option', ({ offset, ...option }) =>
    announce(
      flags,
      { event: 'option', offset, ...fieldsOf(option) },
      `Option at byte ${offset}: ${describeOption(option)}`,
    ),
  );
  socket.on('echoReply', (data: Buffer) =>
    announce(flags, { event: 'echoReply', data }, `Echo Reply: ${data.toString('hex')}`),
  );
  (flags.json ? socket.pipe(dataEvents()) : socket).pipe(stdout, { end: false });
  if (stdin.readableEnded) socket.end();
  else stdin.pipe(socket);
  const onPeerEnd = (): void => {
    if (stdin.isTTY) socket.end();
    const warnIfWaiting = (): unknown =>
      !stdin.readableEnded &&
      socket.writable &&
      socket.bytesWritten === 0 &&
      !flags.quiet &&
      warn('the peer has finished. Waiting for standard input to end.');
    setTimeout(warnIfWaiting, WARNING_DELAY).unref();
  };
  if (socket.readableEnded) onPeerEnd();
  else socket.on('end', onPeerEnd);
  socket.on('error', (error: Error) => {
    if (socket.remoteAddress && (error as CodedError).code?.match(/^E[A-Z]+$/))
      error.message += ` (with ${formatEnd(socket.remoteAddress, socket.remotePort)}, after ${socket.bytesRead} bytes in)`;
  });
  return new Promise<void>((resolve, reject) => socket.on('error', reject).on('close', () => resolve()))
    .finally(() => stdin.unpipe(socket))
    .then(() => {
      const { bytesRead, bytesWritten } = socket;
      announce(
        flags,
        { event: 'closed', bytesRead, bytesWritten },
        `Closed: ${bytesRead} bytes in, ${bytesWritten} out`,
      );
    });
}
