// This folder is the `widetcp` command. Start here, and then read the file that is named for a subcommand. `listen` and
// `connect` share netcat.ts, `probe` has its two ends in probe-trials.ts and probe-responder.ts, and `decode` is
// built on ../wire.
import { Command, CommanderError } from 'commander';
import type { CodedError } from '../util/errors';
import { refuseRepeats } from './arguments';
import { defineConnect } from './connect';
import { defineDecode } from './decode';
import { defineDoctor } from './doctor';
import { defineListen } from './listen';
import { CommandError, Exit, inFlags, toJson, warn } from './output';
import { defineProbe } from './probe';

const COMMANDS = {
  listen: defineListen,
  connect: defineConnect,
  probe: defineProbe,
  decode: defineDecode,
  doctor: defineDoctor,
};

function exitOf(error: CodedError): Exit {
  if (error instanceof CommandError) return error.exit;
  if (['ERR_ADDON_UNAVAILABLE', 'EPERM', 'EACCES'].includes(error.code)) return Exit.Unavailable;
  return /^ERR_(INVALID_ARG|OUT_OF_RANGE|OPTION_TOO_LARGE)/.test(error.code) ? Exit.Usage : Exit.Failed;
}

function report(error: CodedError): void {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode && Exit.Usage;
    return;
  }
  // An error without a code is a bug in widetcp, so it is thrown to show its stack trace.
  if (typeof error.code !== 'string') throw error;
  const message = inFlags(error);
  if (process.argv.includes('--json'))
    process.stdout.write(toJson({ event: 'error', code: error.code, message }));
  warn(message);
  process.exitCode = exitOf(error);
}

export async function main(): Promise<void> {
  // EPIPE only means that the reader has had enough, as with `| head`, so it is not a failure.
  process.stdout.on('error', (error: CodedError) => {
    if (error.code !== 'EPIPE') warn(`cannot write the output: ${error.message}`);
    process.exit(error.code === 'EPIPE' ? 0 : Exit.Failed);
  });
  const program = new Command('widetcp')
    .description('A user-space TCP whose options are not limited to 40 bytes.')
    .version(require('../../package.json').version)
    .showHelpAfterError('Add --help for the flags and examples.')
    .exitOverride()
    .addHelpText(
      'after',
      `
Examples:
  widetcp doctor
  widetcp listen 7000 --link udp
  echo hello | widetcp connect 127.0.0.1 7000 --link udp -s edo -o a001=c0ffee -w hello.pcapng
  widetcp decode hello.pcapng

Exit codes: 0 done; 1 a connection or a capture was at fault; 2 bad arguments; 3 this host cannot open the link.`,
    );
  for (const [name, define] of Object.entries(COMMANDS)) refuseRepeats(define(program.command(name)));
  await program.parseAsync().catch(report);
  // Standard input may still be open, and would keep the process alive.
  if (process.stdin.readableFlowing !== null) process.stdin.destroy();
}
