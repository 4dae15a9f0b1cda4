// This file has the rules for arguments that every subcommand shares.
import { isIPv6 } from 'node:net';
import { type Command, InvalidArgumentError } from 'commander';
import { CommandError, Exit } from './output';
import { parseHost, parsePort } from './values';

/** Commander would keep only the last value of a flag that is given twice. A flag that collects its values is fine. */
export function refuseRepeats(command: Command): void {
  for (const option of command.options.filter(({ required }) => required)) {
    let count = 0;
    command.on(`option:${option.name()}`, () => {
      const value: unknown = command.getOptionValue(option.attributeName());
      const collects = typeof value === 'object' && !Buffer.isBuffer(value);
      if (++count > 1 && !collects)
        throw new CommandError(
          `${option.long} was given twice, and takes one value. Leave one out.`,
          Exit.Usage,
        );
    });
  }
}

function splitTarget(text: string, port: string | undefined): [host: string, port: number] {
  // An IPv6 address has colons of its own, so it needs brackets before a port.
  const [, host = text, joinedPort] = /^(\[.*\]|[^:]*):([^:]*)$/.exec(text) ?? [];
  if (joinedPort !== undefined && port !== undefined)
    throw new InvalidArgumentError('It has two ports. Write HOST PORT or HOST:PORT.');
  const portText = joinedPort ?? port;
  if (portText === undefined) {
    const form = isIPv6(text) ? '[ADDRESS]:PORT' : 'HOST:PORT';
    throw new InvalidArgumentError(`It has no port. Write HOST PORT or ${form}.`);
  }
  try {
    return [parseHost(host), parsePort(portText)];
  } catch (error) {
    const part = host.trim() === '' ? 'host' : 'port';
    throw new InvalidArgumentError((error as Error).message.replace('It', `Its ${part}`));
  }
}

/** Takes HOST PORT, HOST:PORT or [ADDRESS]:PORT. */
export function parseTarget(text: string, port: string | undefined): [host: string, port: number] {
  try {
    return splitTarget(text, port);
  } catch (error) {
    const given = port === undefined ? text : `${text} ${port}`;
    throw new CommandError(
      `"${given}" is not a place to connect to. ${(error as Error).message}`,
      Exit.Usage,
    );
  }
}
