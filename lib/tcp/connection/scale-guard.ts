// This guards a connection whose window scale was agreed where devices on the path cannot see it.
//
// A NAT or firewall that tracks connections (a tracker) then takes each window field for a count of bytes. It treats a
// segment too far past that window as invalid, and drops it or sends a reset that cannot be told from the peer's. By
// then it would be too late to fall back. So until a probe shows that nothing on the path checks sequence numbers, each
// end sends no more than an unscaled window, and keeps the tracker's right edge ahead of the peer.
import type { Segment } from '../../engine/segment';
import { Flag, MAX_WINDOW_FIELD, NO_BYTES } from '../../packet/header';
import type { SendBuffer } from '../stream/send-buffer';
import type { Parts } from './parts';

/** Only half of an unscaled window is used. The other half covers window updates that the tracker never got. */
const SAFE_FLIGHT = MAX_WINDOW_FIELD >> 1;
/** Linux's tracker passes a stream this short whatever the window, as long as it comes in order. */
const QUIET_BYTES = 16_384;
const UPDATE_INTERVAL = 4096;
/** Probes are spaced by the bytes that both streams have moved, so that an outage cannot use them up. */
const PROBE_INTERVAL = 16_384;
const MAX_PROBES = 10;
const LAST_PROBE_WAIT = 4 * PROBE_INTERVAL;
/**
 * A probe and its answer add this to their ACK field. It is past any window, so a reset of either is not acceptable.
 */
const FALSE_ACK = 2 ** 30 + 2 ** 29;
/** With so many bytes acknowledged, the middle one is not next to new data, which a device could join to it. */
const MIN_ACKNOWLEDGED = 3;
const BEFORE_SYN = -2;

const TRACKED = 'a device on the path checks windows, and cannot see the scale';

export class ScaleGuard {
  /**
   * The next update is due at this count of received bytes, and the next probe at this count of both streams' bytes.
   */
  private updateAt = QUIET_BYTES;
  private probeAt = 0;
  private probes = 0;
  private owesAnswer = false;
  /** The position of the byte that the probes repeat. */
  private probedByte = BEFORE_SYN;

  private keepsFirstWindow: boolean;

  /**
   * `onTracked` runs if no probe gets through. `firstWindow` is for a peer that may not be scaling yet: no more is sent
   * until it has acknowledged data.
   */
  constructor(
    private readonly parts: Parts,
    private readonly written: Pick<SendBuffer, 'end'>,
    private readonly onTracked: (why: string) => void,
    firstWindow = SAFE_FLIGHT,
  ) {
    const { sender } = parts;
    this.keepsFirstWindow = sender.shift > 0 && firstWindow < SAFE_FLIGHT;
    if (sender.shift > 0) sender.limitWindow(Math.min(firstWindow, SAFE_FLIGHT));
  }

  /**
   * Call after each turn's data. If these segments went first, the peer could not use header prediction on that data.
   */
  output(): void {
    const { headers, sender, receiver } = this.parts;
    if (this.keepsFirstWindow && sender.sndUna > 0) {
      this.keepsFirstWindow = false;
      sender.limitWindow(SAFE_FLIGHT);
      sender.output(headers.host.now);
    }
    if (this.owesAnswer) headers.sendWithoutData(sender.sndUna - 1, receiver.rcvNxt + FALSE_ACK, Flag.Ack, 0);
    this.owesAnswer = false;
    if (receiver.rcvNxt >= this.updateAt) {
      this.updateAt = receiver.rcvNxt + UPDATE_INTERVAL;
      this.updateTracker();
    }
    const isLong = (this.written.end > SAFE_FLIGHT && sender.sndUna > 0) || receiver.rcvNxt >= QUIET_BYTES;
    const progress = sender.sndUna + receiver.rcvNxt;
    if (!isLong || progress < this.probeAt) return;
    if (this.probes++ === MAX_PROBES) {
      this.giveUp();
      return;
    }
    this.probeAt = progress + (this.probes < MAX_PROBES ? PROBE_INTERVAL : LAST_PROBE_WAIT);
    this.sendProbe();
  }

  /**
   * Returns true if the segment is the peer's probe, or its answer to ours. The answer is as invalid as the probe,
   * since a firewall may check one direction only.
   */
  intercept(segment: Segment): boolean {
    const { headers, sender, receiver } = this.parts;
    const ack = headers.sequence.sentPosition(segment.ack - FALSE_ACK, sender.sndUna);
    const isOld =
      headers.sequence.receivedPosition(segment.seq, receiver.rcvNxt) + segment.length <= receiver.rcvNxt;
    if (!isOld || segment.length > 1 || ack > sender.sndMax || ack < sender.sndUna - sender.maxSndWnd)
      return false;
    if (segment.length === 1) this.owesAnswer = true;
    else if (this.probes > 0) this.liftLimit();
    return true;
  }

  /** Sees each unpredicted segment that has passed every check. */
  onAccepted(segment: Segment): void {
    const { headers, receiver } = this.parts;
    const { sack } = segment;
    // Linux's tracker cannot follow retransmissions past its right edge, and the ACK of this segment may draw some.
    const isOutOfOrder = segment.length > 0 && segment.seq !== headers.sequence.ackAt(receiver.rcvNxt);
    if (isOutOfOrder && this.updateAt === QUIET_BYTES) this.updateTracker();
    // A peer without a guard answers a probe with a D-SACK block (RFC 2883), which is of no interest to loss recovery.
    if (
      sack[0] === headers.sequence.seqAt(this.probedByte) &&
      sack[1] === headers.sequence.seqAt(this.probedByte + 1)
    ) {
      sack.splice(0, 2);
      this.liftLimit();
    }
  }

  /** Advertises the widest window, on a segment that a tracker takes note of and the peer drops as old. */
  private updateTracker(): void {
    const { headers, sender, receiver } = this.parts;
    headers.sendWithoutData(sender.sndUna - 1, receiver.rcvNxt, Flag.Ack, MAX_WINDOW_FIELD);
  }

  /**
   * A probe is an old byte, as in a keep-alive (RFC 9293 3.8.4), with an ACK of what was never sent. A tracker rejects
   * that, whereas any TCP answers the old byte without reading the ACK (3.10.7.4, step 1).
   */
  private sendProbe(): void {
    const { headers, sender, receiver } = this.parts;
    const acknowledged = Math.min(sender.sndUna, sender.sendBuffer.end);
    if (this.probedByte === BEFORE_SYN && acknowledged >= MIN_ACKNOWLEDGED)
      this.probedByte = acknowledged >> 1;
    const { blocks, writer } = headers.host.engine;
    const block = blocks.take(false);
    block.bytes[0] = 0;
    headers.begin(this.probedByte, receiver.rcvNxt + FALSE_ACK, Flag.Ack, 0, NO_BYTES, false, 'data');
    writer.payload(block, 0, 1);
    writer.commit(1);
    writer.transmit();
    blocks.give(block);
  }

  /** A probe has got through, so the limit on the window ends. The guard goes on only to answer the peer's probes. */
  private liftLimit(): void {
    this.keepsFirstWindow = false;
    this.updateAt = Infinity;
    this.probeAt = Infinity;
    this.parts.sender.limitWindow();
  }

  /** No probe has got through, so the limit on the window stays for the rest of the connection. */
  private giveUp(): void {
    this.probeAt = Infinity;
    this.onTracked(TRACKED);
  }
}
