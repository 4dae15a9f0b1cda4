// A T/TCP connection after its SYNs. The count in each segment tells it from earlier connections on the same path,
// which is what lets TIME-WAIT be cut short.
import type { Segment } from '../../engine/segment';
import type { SegmentWriter } from '../../engine/segment-writer';
import { Flag } from '../../packet/header';
import type { Codepoint } from '../../packet/options';
import type { Rejection, Session, Tcb } from '../../tcp/extension';
import { wordOf } from '../reading';
import type { Ttcp } from '.';
import { isGreater, MSL, TaoCache } from './cache';

const ANTIQUE: Rejection = { reason: 'ttcpAntique' };
/** TIME-WAIT may be cut to this many RTOs. It is the constant K at the end of 3.4. */
const TIME_WAIT_RTOS = 8;

export class TtcpSession implements Session {
  readonly expects: Session['expects'];
  readonly fixedBytes: number;
  /** Set unless the connection outlasts one MSL, after which counts cannot tell its segments from a successor's. */
  reusableWith: string | undefined;
  private openedAt = 0;

  constructor(
    private readonly extension: Ttcp,
    private readonly ccSend: number,
    private readonly ccRecv: number,
  ) {
    this.fixedBytes = extension.synBytes;
    this.reusableWith = extension.name;
    this.expects = { tag: [extension.codepoints[0], ccRecv] };
  }

  claims(codepoint: Codepoint, valueLength: number): boolean {
    return valueLength === 4 && this.extension.codepoints.includes(codepoint);
  }

  start({ host }: Tcb): void {
    this.openedAt = host.now;
  }

  /** By rule S3, every segment without SYN has our count. */
  writeFixed(writer: SegmentWriter): void {
    writer.wordOption(this.extension.codepoints[0], this.ccSend);
  }

  /** By rules R3.1 and R4, a segment with another count is unacceptable, unless it is a reset. */
  inspect(segment: Segment): Rejection | undefined {
    if (segment.has(Flag.Rst) || (segment.has(Flag.Syn) && !segment.has(Flag.Ack))) return undefined;
    return (wordOf(segment, this.extension.codepoints[0]) ?? this.ccRecv) === this.ccRecv
      ? undefined
      : ANTIQUE;
  }

  /** A SYN with a greater count begins a new connection (rule R1.6), unless this one outlasted the MSL (rule R1.5). */
  isSuccessor(syn: Segment): boolean | 'refuse' | undefined {
    const count = this.extension.countOf(syn);
    if (count === 0) return undefined;
    return this.reusableWith ? isGreater(count, this.ccRecv) : 'refuse';
  }

  timeWait(usual: number, { host, rtt }: Tcb): number {
    if (host.now - this.openedAt >= MSL) this.reusableWith = undefined;
    return this.reusableWith ? Math.min(usual, TIME_WAIT_RTOS * rtt.rto) : usual;
  }

  onClose({ host, path, isHalfSynchronized, mss, rtt }: Tcb): void {
    const peer = host.peers.find(path);
    if (!peer) return;
    if (isHalfSynchronized) peer.note(TaoCache).abandon(this.ccRecv, host.now);
    if (peer.mss) peer.mss = mss;
    // One transaction gives only one sample of the round trip, so the cache averages over many (4.3).
    const { hasSample, rto } = rtt;
    if (hasSample) peer.rto = peer.rto === undefined ? rto : peer.rto + (rto - peer.rto) / 4;
  }
}
