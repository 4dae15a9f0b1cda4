// This file defines the flags that choose a link, and opens a stack from them.
import { type Command, Option } from 'commander';
import type { CodepointOptions } from '../extensions/codepoints';
import { createStack, type LinkOptions, type Stack } from '../public';
import type { CodedError } from '../util/errors';
import { CommandError, Exit } from './output';
import { addCodepoint, parsePort } from './values';

export interface LinkFlags {
  link?: 'raw' | 'packet' | 'udp';
  interface?: string;
  udpPort?: number;
  capture?: string;
  codepoint?: CodepointOptions;
}

export const codepointFlag = (): Option =>
  new Option('--codepoint <name=id>', 'change a codepoint, as in edo=kind:200 (repeatable)').argParser(
    addCodepoint,
  );

export function addLinkFlags(command: Command): Command {
  return command
    .optionsGroup('Link:')
    .addOption(
      new Option(
        '-l, --link <type>',
        'raw (default) and packet need CAP_NET_RAW; udp needs widetcp at both ends',
      ).choices(['raw', 'packet', 'udp']),
    )
    .option('-i, --interface <name>', 'the interface of the packet link')
    .option(
      '--udp-port <port>',
      "the listener's UDP port on the udp link (default: the same number as its TCP port)",
      parsePort,
    )
    .option('-w, --capture <file>', 'write every packet to a pcapng file')
    .addOption(codepointFlag());
}

function linkOf(flags: LinkFlags, port: number, isListener: boolean): LinkOptions {
  const { udpPort, link = flags.interface ? 'packet' : udpPort ? 'udp' : 'raw' } = flags;
  if ((link === 'packet') !== (flags.interface !== undefined))
    throw new CommandError(
      '--link packet and --interface go together. "widetcp doctor" lists the interfaces.',
      Exit.Usage,
    );
  if (udpPort && link !== 'udp') throw new CommandError('--udp-port is only for --link udp.', Exit.Usage);
  if (link === 'udp') return { type: link, [isListener ? 'port' : 'peerPort']: udpPort ?? port };
  return link === 'raw' ? { type: link } : { type: link, interface: flags.interface as string };
}

/** These replace the library's messages, which name its settings where a user of the command has flags. */
const ADVICE: Record<string, string> = {
  EPERM: 'this link needs CAP_NET_RAW. Run as root, or use --link udp at both ends.',
  EADDRINUSE: 'the UDP port is in use. Choose another with --udp-port.',
  EACCES: 'UDP ports below 1024 need a privilege. Choose another with --udp-port.',
  ENODEV: 'there is no such interface. "widetcp doctor" lists them.',
  ENOTSUP: 'that is not an Ethernet interface. Use --link raw there.',
};

/**
 * Runs `work` on a new stack. Its connections are ended afterwards, or at an interrupt, so that peers are not left
 * waiting.
 */
export async function withStack(
  flags: LinkFlags,
  port: number,
  isListener: boolean,
  work: (stack: Stack) => Promise<void>,
): Promise<void> {
  let stack: Stack;
  try {
    stack = createStack({
      link: linkOf(flags, port, isListener),
      capture: flags.capture,
      codepoints: flags.codepoint,
    });
  } catch (error) {
    const { code, syscall } = error as CodedError & { syscall?: string };
    if (syscall === 'open')
      throw new CommandError(
        `cannot write the capture ${flags.capture} (${code}). Name a file in a folder that you may write to.`,
        Exit.Usage,
        code,
      );
    if (!ADVICE[code]) throw error;
    throw new CommandError(
      ADVICE[code],
      code === 'ENODEV' || code === 'ENOTSUP' ? Exit.Usage : Exit.Unavailable,
      code,
    );
  }
  // An exit resets the stack's connections.
  process.once('SIGINT', () => process.exit(130)).once('SIGTERM', () => process.exit(143));
  try {
    await work(stack);
  } finally {
    await stack.close();
  }
}
