import type { Command } from 'commander';
import { parseTarget } from './arguments';
import { addLinkFlags, withStack } from './link';
import { addNetcatFlags, attach, EXTENSIONS, type NetcatFlags, sendOptions } from './netcat';
import { parseSeconds } from './values';

type Flags = NetcatFlags & Partial<Record<(typeof EXTENSIONS)[number], boolean>> & { timeout: number };

/** How long a SYN that could carry a request waits for standard input. */
const INPUT_WAIT = 200;

function inputIsReady(): Promise<void> {
  return new Promise((resolve) => {
    const ready = (): void => {
      clearTimeout(timer);
      process.stdin.off('readable', ready);
      resolve();
    };
    const timer = setTimeout(ready, INPUT_WAIT);
    process.stdin.on('readable', ready);
  });
}

async function connect(host: string, port: number, flags: Flags): Promise<void> {
  await withStack(flags, port, false, async (stack) => {
    if (flags.ttcp || flags.fastOpen) await inputIsReady();
    const socket = stack.connect({
      ...Object.fromEntries(EXTENSIONS.map((name) => [name, flags[name]])),
      host,
      port,
      allowHalfOpen: true,
      noDelay: true,
      userTimeout: flags.timeout,
      optionSpace: flags.optionSpace,
      requireOptionSpace: flags.requireOptionSpace,
      synOptions: flags.synOption,
      echo: flags.echo || flags.sendEcho !== undefined,
    });
    sendOptions(socket, flags);
    await attach(socket, flags);
  });
}

export function defineConnect(command: Command): Command {
  command
    .description('Connect, send standard input and print what comes back, with any TCP options.')
    .argument('<host>', 'a name or IP address, or HOST:PORT, or [ADDRESS]:PORT for IPv6')
    .argument('[port]', 'the TCP port')
    .option(
      '-t, --timeout <seconds>',
      'give up when a SYN or data has gone unanswered for this long (default: 30)',
      parseSeconds,
    )
    .option('-q, --quiet', 'print only the data and errors')
    .option('--json', 'print events and data as lines of JSON');
  addNetcatFlags(command, 'none')
    .option('--aggregate', 'offer the Aggregated option')
    .option('--echo', 'offer Echo')
    .option('--echo-cookie', 'offer EchoCookie')
    .option('--rfc1072-echo', "offer RFC 1072's Echo")
    .option('--fast-open', 'offer Fast Open')
    .option('--ttcp', 'offer T/TCP');
  return addLinkFlags(command)
    .addHelpText(
      'after',
      `
Examples:
  echo hello | widetcp connect 127.0.0.1 7000 --link udp -s edo -o "a001=de ad be ef"
  widetcp connect 192.0.2.2 7000 -s inner-space,edo --syn-option kind:77=0x01 < file`,
    )
    .action((host: string, port: string | undefined, flags: Flags) =>
      connect(...parseTarget(host, port), { ...flags, timeout: flags.timeout ?? 30_000 }),
    );
}
