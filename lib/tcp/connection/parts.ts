// The parts that do a connection's work, and how they are put together.
import { Offload } from '../../engine/layout';
import type { Link } from '../../link/link';
import type { Path } from '../../packet/address';
import { SequenceSpace } from '../common/sequence-space';
import type { Tcb } from '../extension/tcb';
import type { FlowServices } from '../flows/flow';
import { FramedReceiver } from '../receive/framed-receiver';
import { ReceiveWindow } from '../receive/receive-window';
import { Receiver, type ReceiverUser } from '../receive/receiver';
import { RttEstimator } from '../recovery/rtt';
import { AckSender } from '../send/ack-sender';
import { Ecn } from '../send/ecn';
import { FramedSender } from '../send/framed-sender';
import { HeaderWriter } from '../send/header-writer';
import { PathMss } from '../send/path-mss';
import { Sender, type SenderUser } from '../send/sender';
import type { Agreement, StreamStart } from './agreement';

export interface Parts {
  readonly headers: HeaderWriter;
  readonly receiver: Receiver;
  readonly sender: Sender;
  readonly acks: AckSender;
}

export function buildParts(
  host: FlowServices,
  path: Path,
  agreement: Agreement,
  start: StreamStart,
  user: SenderUser & ReceiverUser,
): Parts {
  const { mss, sack, sessions, rcvShift = 0, sndShift = 0 } = agreement;
  const { timestamps, synTimedOut, rcvWnd } = start;
  const isFramed = sessions.at(0)?.frameStream !== undefined;
  const sequence = new SequenceSpace(start.iss, start.irs);
  const headers = new HeaderWriter(host, path, sequence, timestamps, sessions, agreement.scheme?.scheme);

  const window = new ReceiveWindow(user.receiveBuffer, rcvWnd, rcvShift, mss, host.limits.receiveBufferBytes);
  const receiver = new (isFramed ? FramedReceiver : Receiver)(host, sequence, user, window, mss, sack);

  const rtt = new RttEstimator(synTimedOut);
  if (start.rtt >= 0 && !synTimedOut) rtt.add(start.rtt, 1, host.now);
  const congestion = new agreement.settings.congestionControl();
  // After a lost SYN, the initial window is one segment (RFC 5681 3.1).
  if (synTimedOut) congestion.restart(1);
  if (start.ecn?.mustEcho) headers.useEcn(new Ecn(start.ecn, congestion, rtt));
  const pathMss = new PathMss(mss, path.remote, host.headerBytes(path));
  if (start.pathMtu !== undefined) pathMss.onTooBig(start.pathMtu, host.now);
  const sender = new (isFramed ? FramedSender : Sender)(
    headers,
    user,
    receiver,
    congestion,
    rtt,
    pathMss,
    sndShift,
  );
  congestion.start?.(sender, host);

  return { headers, receiver, sender, acks: new AckSender(headers, sender, receiver) };
}

/** Puts the scheme's encoder and decoder between the user's buffers and the two halves of the connection. */
export function frameStreams(
  { headers: { sessions, path }, sender, receiver }: Parts,
  tcb: Tcb,
  user: SenderUser & ReceiverUser,
  start: StreamStart,
  link: Link,
): void {
  if (!(sender instanceof FramedSender && receiver instanceof FramedReceiver)) return;
  sender.sendBuffer.skipTo(start.acknowledged);
  const codec = sessions[0].frameStream?.(tcb, {
    source: user.sendBuffer,
    wire: sender.sendBuffer,
    sink: user.receiveBuffer,
    synDataBytes: start.peer.data.length,
    deliverOptions: (bytes, from, to, isUrgent) =>
      receiver.deliverOptions(sessions, bytes, from, to, isUrgent),
  });
  if (!codec) return;
  // On the UDP link, each segment still has a header and a checksum of our making.
  sender.useEncoder(codec.encoder, path.udpPort === 0 && link.offloadFor(path) === Offload.InUse);
  receiver.useDecoder(codec.decoder, sender.rtt);
}
