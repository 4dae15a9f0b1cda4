import type { Command } from 'commander';
import { resolveCodepoints } from '../extensions/codepoints';
import { parseTarget } from './arguments';
import { addLinkFlags, type LinkFlags, withStack } from './link';
import { formatTable, print, showProgress, toJson } from './output';
import { Prober, SCHEMES, TRIAL_NAMES, type Trial } from './probe-trials';
import { parseSeconds } from './values';

interface Flags extends LinkFlags {
  timeout?: number;
  json?: boolean;
}

/**
 * Returns the scheme to use, or null. If the path has tampered with any trial, Inner Space is preferred, since a scheme
 * that happened to work there may fail on another day.
 */
export function recommend(trials: readonly Trial[]): string | null {
  const works = (name: string): boolean =>
    trials.some((trial) => trial.name === name && trial.result === 'works');
  const isMeddling = trials.some(({ result }) => result === 'corrupts' || result === 'stripped');
  return (isMeddling && works('inner-space') ? 'inner-space' : SCHEMES.find(works)) ?? null;
}

function probe(host: string, port: number, flags: Flags): Promise<void> {
  return withStack(flags, port, false, async (stack) => {
    const target = { host, port, timeout: flags.timeout ?? 5000 };
    const prober = new Prober(stack, target, resolveCodepoints(flags.codepoint));
    const trials: Trial[] = [];
    for (const name of TRIAL_NAMES) {
      showProgress(`Trying ${name} (${trials.length + 1} of ${TRIAL_NAMES.length})`);
      trials.push(await prober.run(name));
    }
    await prober.finish();
    showProgress('');
    const recommended = recommend(trials);
    const advice = recommended
      ? `Use optionSpace: '${recommended}'.`
      : 'No scheme works here, so options must fit in an ordinary header.';
    const table = formatTable(trials.map(({ name, result, detail }) => [name, result, detail]));
    await print(flags.json ? toJson({ host, port, trials, recommended }) : `${table}\n${advice}\n`);
  });
}

export function defineProbe(command: Command): Command {
  command
    .description('Try each scheme and extension against your own "widetcp listen", and say which to use.')
    .argument('<host>', 'where the listener runs, or HOST:PORT, or [ADDRESS]:PORT for IPv6')
    .argument('[port]', 'its TCP port')
    .option(
      '-t, --timeout <seconds>',
      'the silence after which a trial counts as blocked (default: 5)',
      parseSeconds,
    )
    .option('--json', 'print the results as JSON');
  return addLinkFlags(command)
    .addHelpText(
      'after',
      `
Example:
  widetcp listen 7000             # on 192.0.2.2
  widetcp probe 192.0.2.2 7000    # at the other end of the path`,
    )
    .action((host: string, port: string | undefined, flags: Flags) =>
      probe(...parseTarget(host, port), flags),
    );
}
