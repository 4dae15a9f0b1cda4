// This file is the client's half of `widetcp probe`. It runs one trial for each scheme and extension.
import { isDeepStrictEqual } from 'node:util';
import type { Codepoints } from '../extensions/codepoints';
import { experimental } from '../packet/options';
import type { ConnectOptions, SocketInfo, Stack } from '../public';
import type { CodedError } from '../util/errors';
import { EXTENSIONS } from './netcat';
import { CommandError, Exit } from './output';
import {
  END_OF_PROBE,
  type Findings,
  PREAMBLE,
  PROBE_EXID,
  type Report,
  readSample,
  sendSample,
} from './probe-sample';

export type Result = 'works' | 'falls back' | 'stripped' | 'blocked' | 'corrupts';

export interface Trial {
  readonly name: string;
  readonly result: Result;
  readonly detail: string;
}

export interface Target {
  readonly host: string;
  readonly port: number;
  /** Milliseconds of silence that end a connection. */
  readonly timeout: number;
}

/** The outcome of one connection of a trial. */
interface Exchange {
  readonly info: SocketInfo;
  readonly error?: CodedError;
  readonly report?: Report;
  readonly findings?: Findings;
  readonly wasEchoed: boolean;
}

/** The schemes, in the order in which they are recommended. */
export const SCHEMES = ['edo', 'inner-space', 'tcpct', 'long-options', 'extended-segments'] as const;
export const TRIAL_NAMES = ['options', ...SCHEMES, ...EXTENSIONS];

function parseReport(line: string): Report | undefined {
  try {
    const report = JSON.parse(line) as Report;
    return Array.isArray(report.accepts) && Array.isArray(report.synExids) ? report : undefined;
  } catch {
    return undefined;
  }
}

function exchange(
  stack: Stack,
  { host, port, timeout }: Target,
  settings: Partial<ConnectOptions>,
  hasOptions: boolean,
): Promise<Exchange> {
  return new Promise((resolve) => {
    const socket = stack.connect({ ...settings, host, port, noDelay: true, timeout });
    const outcome: Partial<Exchange> & { wasEchoed: boolean } = { wasEchoed: false };
    socket.write(PREAMBLE);
    socket.on('connect', () => {
      if (socket.info().extensions.includes('echo')) socket.echo(PREAMBLE);
      sendSample(socket, hasOptions);
    });
    socket.on('echoReply', (data: Buffer) => Object.assign(outcome, { wasEchoed: data.equals(PREAMBLE) }));
    readSample(socket, (line, findings) => {
      Object.assign(outcome, { findings, report: parseReport(line) });
      if (!socket.readableEnded) socket.destroy();
    });
    socket.on('timeout', () => {
      const hint = socket.connecting
        ? ''
        : ' after the handshake, so the path may drop large segments or these options';
      Object.assign(outcome, {
        error: new CommandError(`nothing came for ${timeout / 1000} s${hint}`, Exit.Failed, 'ETIMEDOUT'),
      });
      if (socket.connecting) socket.destroy();
      else socket.resetAndDestroy();
    });
    socket.on('error', (error) => Object.assign(outcome, { error }));
    socket.on('close', () => resolve({ ...outcome, info: socket.info() }));
  });
}

type Verdict = [Result, string];

function judgeStream({ error, report, findings }: Exchange): Verdict | undefined {
  if (error) return [error.code === 'ERR_OPTION_SPACE_UNAVAILABLE' ? 'stripped' : 'blocked', error.message];
  if (report?.isDataIntact === true && findings?.isDataIntact) return undefined;
  return ['corrupts', `the data ${report?.isDataIntact === false ? 'to' : 'from'} the listener was changed`];
}

function judgeOptions({ report, findings }: Exchange): Verdict | undefined {
  if (report?.areOptionsIntact === true && findings?.areOptionsIntact) return undefined;
  return [
    'stripped',
    `options ${report?.areOptionsIntact === true ? 'from' : 'to'} the listener were lost, copied or moved`,
  ];
}

export class Prober {
  private listener!: Report;

  constructor(
    private readonly stack: Stack,
    private readonly target: Target,
    private readonly codepoints: Codepoints,
  ) {}

  /** Runs one trial. The first must be 'options', which also finds out which extensions the listener has on. */
  async run(name: string): Promise<Trial> {
    const [result, detail] = await (name === 'options' ? this.tryPlain() : this.tryExtension(name));
    return { name, result, detail };
  }

  /** Tells the listener that the probe is over, so that it treats this address as an ordinary client again. */
  finish(): Promise<unknown> {
    const socket = this.stack.connect(this.target).end(END_OF_PROBE).resume();
    return new Promise((resolve) =>
      socket
        .on('error', () => {})
        .on('timeout', () => socket.destroy())
        .on('close', resolve),
    );
  }

  private async tryPlain(): Promise<Verdict> {
    const { host, port } = this.target;
    const plain = await exchange(
      this.stack,
      this.target,
      { synOptions: [{ exid: PROBE_EXID, data: Buffer.alloc(0) }] },
      true,
    );
    // If the exchange failed, the options may be the cause, so it is tried again without them.
    const { report, error, info } = plain.report ? plain : await exchange(this.stack, this.target, {}, false);
    if (!report) {
      const cause =
        info.mss > 0 && error?.code !== 'ETIMEDOUT'
          ? `what listens there is not "widetcp listen"`
          : (error?.message ?? 'no answer');
      const fix = `Run "widetcp listen ${port}" on ${host}, with the same --link, or raise --timeout.`;
      throw new CommandError(`cannot probe: ${cause.replace(/\.$/, '')}. ${fix}`, Exit.Failed, error?.code);
    }
    if (!isDeepStrictEqual(report.codepoints, this.codepoints)) {
      await this.finish();
      throw new CommandError(
        'the listener has other codepoints. Give both ends the same --codepoint flags.',
        Exit.Usage,
      );
    }
    this.listener = report;
    const inSyn: Verdict = report.synExids.includes(PROBE_EXID)
      ? ['works', `${info.optionRoom} bytes a segment`]
      : ['stripped', 'an option in the SYN did not arrive'];
    return judgeStream(plain) ?? judgeOptions(plain) ?? inSyn;
  }

  private async tryExtension(name: string): Promise<Verdict> {
    const isScheme = (SCHEMES as readonly string[]).includes(name);
    const settings = isScheme ? { optionSpace: name as (typeof SCHEMES)[number] } : { [name]: true };
    const attempt = (): Promise<Exchange> => exchange(this.stack, this.target, settings, isScheme);
    const isEarly = name === 'fastOpen' || name === 'ttcp';
    let last = await attempt();
    // The first connection only fills the caches.
    if (isEarly && !last.error) last = await attempt();
    const { info, report } = last;
    const broken = judgeStream(last);
    if (broken) return broken;
    if (!this.listener.accepts.includes(name)) return ['falls back', 'the listener has it off'];
    if (name === 'echoCookie')
      return report?.synExids.some((exid) => experimental(exid) === this.codepoints.echoCookie) ||
        this.codepoints.echoCookie < experimental(0)
        ? ['works', 'its offer arrives; a server uses it only under pressure']
        : ['stripped', 'its offer did not arrive'];
    if (!info.extensions.includes(name)) {
      const isBlocked = this.stack
        .failures()
        .some(({ extension, reason }) => extension === name && /no answer|refused|ICMP/.test(reason));
      return [isBlocked ? 'blocked' : 'stripped', `${info.declined[name]}, so it falls back`];
    }
    if (isScheme) return judgeOptions(last) ?? ['works', `${info.optionRoom} bytes a segment`];
    if (name === 'echo' && !last.wasEchoed) return ['stripped', 'it was agreed, but no reply came'];
    if (!isEarly) return ['works', ''];
    if (report?.startedEarly) return ['works', 'the second request went in the SYN'];
    return name === 'ttcp' && !report?.trustsAnyone
      ? ['works', 'it skips the handshake only if the listener has --trust']
      : ['falls back', 'it was agreed, but the request waited for the handshake'];
  }
}
