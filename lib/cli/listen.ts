import { once } from 'node:events';
import { type Command, Option } from 'commander';
import { type Codepoints, resolveCodepoints } from '../extensions/codepoints';
import { OPTION_SPACES } from '../extensions/registry';
import { resolveSettings } from '../net/connection-options';
import { encodeApplicationOption } from '../packet/application-options';
import type { AddressInfo, OptionEvent, ServerOptions, Socket, Stack } from '../public';
import { addLinkFlags, withStack } from './link';
import { addNetcatFlags, announce, attach, EXTENSIONS, type NetcatFlags, sendOptions } from './netcat';
import { CommandError, Exit, formatEnd, inFlags, warn } from './output';
import { ProbeResponder } from './probe-responder';
import { parsePort } from './values';

interface Flags extends NetcatFlags {
  host?: string;
  keepOpen?: boolean;
  extensions: boolean;
  trust?: string[];
  synCookies?: ServerOptions['synCookies'];
}

const MAX_WAITING = 128;
const MAX_HELD_OPTIONS = 4096;

function settingsOf(flags: Flags): ServerOptions {
  return {
    ...Object.fromEntries(EXTENSIONS.map((name) => [name, flags.extensions])),
    // The listener only answers Echo. An unknown option in its SYN/ACK could make a path drop that for a plain client.
    echo: flags.extensions && { ask: false },
    ...(flags.trust && { ttcp: { trust: flags.trust } }),
    optionSpace: flags.optionSpace ?? OPTION_SPACES,
    requireOptionSpace: flags.requireOptionSpace,
    synOptions: flags.synOption,
    synCookies: flags.synCookies,
    allowHalfOpen: true,
    noDelay: true,
  };
}

/** Checks the options to be sent at once, since they would otherwise fail only when a client has come. */
function checkSendable(flags: Flags, settings: ServerOptions, codepoints: Codepoints): void {
  if (flags.sendEcho && !flags.extensions)
    throw new CommandError('--send-echo needs Echo. Leave out --no-extensions.', Exit.Usage);
  const { reserved } = resolveSettings(
    settings,
    { codepoints, reserved: new Set([codepoints.edo]) },
    () => {},
  );
  for (const option of [...(flags.option ?? []), ...(flags.segmentOption ?? [])])
    encodeApplicationOption('option', option, reserved);
}

/** Keeps the options that come while the socket waits for its turn. Returns a function that emits them again. */
function holdOptions(socket: Socket): () => void {
  const held: OptionEvent[] = [];
  const hold = (option: OptionEvent): void => void (held.length < MAX_HELD_OPTIONS && held.push(option));
  socket.on('option', hold);
  return () => {
    socket.off('option', hold);
    for (const option of held) socket.emit('option', option);
  };
}

async function converse(socket: Socket, flags: Flags, releaseOptions: () => void): Promise<void> {
  if (socket.destroyed) throw socket.errored ?? new CommandError('the client has gone.', Exit.Failed);
  const done = attach(socket, flags);
  releaseOptions();
  try {
    if (!socket.writableEnded) sendOptions(socket, flags);
  } catch (error) {
    // The client must not take this for a clean end.
    socket.resetAndDestroy();
    await done;
    throw error;
  }
  await done;
}

/** Serves clients one at a time. Without --keep-open, only the first is served. */
async function listen(stack: Stack, port: number, flags: Flags): Promise<void> {
  const settings = settingsOf(flags);
  const codepoints = resolveCodepoints(flags.codepoint);
  checkSendable(flags, settings, codepoints);
  const server = stack.createServer(settings).listen({ port, host: flags.host });
  server.maxConnections = MAX_WAITING;
  await once(server, 'listening');
  const { address } = server.address() as AddressInfo;
  announce(
    flags,
    { event: 'listening', address, port, udpPort: stack.udpPort },
    `Listening on ${formatEnd(address, port)}`,
  );
  const probes = new ProbeResponder(settings, codepoints, (remoteAddress) =>
    announce(flags, { event: 'probed', remoteAddress }, `Probed by ${remoteAddress}`),
  );
  let turn: Promise<void> | undefined;
  await new Promise<void>((resolve, reject) => {
    server.on('error', reject).on('connection', async (socket: Socket) => {
      const releaseOptions = holdOptions(socket.on('error', () => {}));
      if (await probes.claims(socket, releaseOptions)) return;
      if (flags.keepOpen)
        turn = Promise.resolve(turn).then(() =>
          converse(socket, flags, releaseOptions).catch((error) => warn(inFlags(error))),
        );
      else if (turn) socket.resetAndDestroy();
      else turn = converse(socket, flags, releaseOptions).then(resolve, reject);
    });
  });
}

export function defineListen(command: Command): Command {
  command
    .description(
      'Accept a connection, send standard input and print what comes, with any TCP options. It also answers "widetcp probe".',
    )
    .argument('<port>', 'the TCP port', parsePort)
    .option('--host <address>', 'listen on one address (default: all)')
    .option('-k, --keep-open', 'go on to the next client when one has finished')
    .option('-q, --quiet', 'print only the data and errors')
    .option('--json', 'print events and data as lines of JSON');
  addNetcatFlags(command, 'all')
    .option('--no-extensions', 'refuse Aggregated, the Echo family, Fast Open and T/TCP')
    .option(
      '--trust <cidr>',
      'let T/TCP clients there skip the handshake (repeatable)',
      (cidr, earlier: string[] = []) => [...earlier, cidr],
    )
    .addOption(new Option('--syn-cookies <when>', 'default: auto').choices(['auto', 'always', 'never']));
  return addLinkFlags(command)
    .addHelpText(
      'after',
      `
Examples:
  widetcp listen 7000 --link udp > received
  widetcp listen 7000 -k -s edo --segment-option a002=01:02:03 --json`,
    )
    .action((port: number, flags: Flags) =>
      withStack(flags, port, true, (stack) => listen(stack, port, flags)),
    );
}
