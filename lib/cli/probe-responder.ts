// This file is the listener's half of `widetcp probe`. It tells a probe from an ordinary client, and reports what
// arrived.
import type { Codepoints } from '../extensions/codepoints';
import type { ServerOptions, Socket } from '../public';
import { EXTENSIONS } from './netcat';
import { END_OF_PROBE, PREAMBLE, type Report, readSample, sendSample } from './probe-sample';

/** A client that has been silent for this long is waiting for us to speak, which a probe never does. */
const PREAMBLE_WAIT = 300;
const IDLE_LIMIT = 30_000;

export class ProbeResponder {
  /** While a probe runs, a silent connection from its address may be a trial that the path has blocked. */
  private prober: { address: string | undefined; until: number } | undefined = undefined;

  constructor(
    private readonly settings: ServerOptions,
    private readonly codepoints: Codepoints,
    private readonly onProbe: (address: string | undefined) => void,
  ) {}

  /** Answers the connection if it is a probe's. Otherwise it leaves the data unread. */
  async claims(socket: Socket, releaseOptions: () => void): Promise<boolean> {
    const address = socket.remoteAddress;
    const startedEarly = socket.info().halfSynchronized;
    const isExpected = this.prober?.address === address && Date.now() < (this.prober?.until ?? 0);
    const wait = isExpected ? IDLE_LIMIT : PREAMBLE_WAIT + 2 * socket.info().rtt;
    if (!(await beginsWithPreamble(socket, wait))) return isExpected && socket.errored !== null;
    if (!isExpected) this.onProbe(address);
    this.prober = { address, until: Date.now() + IDLE_LIMIT };
    socket.setTimeout(IDLE_LIMIT, () => socket.destroy());
    readSample(socket, (_line, findings, hadOptions) => {
      if (socket.bytesRead === END_OF_PROBE.length) {
        this.prober = undefined;
        socket.end();
        return;
      }
      const { settings } = this;
      const report: Report = {
        ...findings,
        accepts: [...[settings.optionSpace ?? []].flat(), ...EXTENSIONS.filter((name) => settings[name])],
        synExids: socket.peerSynOptions.flatMap(({ exid }) => exid ?? []),
        codepoints: this.codepoints,
        startedEarly,
        trustsAnyone: typeof settings.ttcp === 'object',
      };
      socket.write(`${JSON.stringify(report)}\n`);
      try {
        sendSample(socket, hadOptions);
      } catch {
        socket.destroy();
      }
    });
    releaseOptions();
    return true;
  }
}

/** Resolves to whether the client's first data is the preamble of a probe. The data stays unread. */
function beginsWithPreamble(socket: Socket, wait: number): Promise<boolean> {
  return new Promise((resolve) => {
    const decide = (isProbe: boolean): void => {
      clearTimeout(timer);
      socket.off('readable', look);
      resolve(isProbe);
    };
    const look = (): void => {
      const first: Buffer = socket.read() ?? Buffer.alloc(0);
      socket.unshift(first);
      // A probe sends its preamble in one write, so that arrives in one piece.
      decide(first.subarray(0, PREAMBLE.length).equals(PREAMBLE));
    };
    const timer = setTimeout(decide, wait, false).unref();
    socket.on('readable', look).once('close', () => decide(false));
  });
}
