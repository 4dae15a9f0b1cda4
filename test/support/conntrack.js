// A middlebox that judges segments as a Linux 6 NAT does. It leaves addresses alone, and forgets no connection.
// test/interop/nat.test.ts has the real thing.

const [FIN, SYN, RST, ACK] = [1, 2, 4, 16];
const VALID_FLAGS = [SYN, SYN | ACK, RST, RST | ACK, FIN | ACK, ACK];
const Kind = { End: 0, Nop: 1, WindowScale: 3 };
/** An ACK may always be this far behind the data that it answers. */
const ACK_LAG = 66_000;

/** How far sequence number `a` is past `b`. */
const past = (a, b) => (a - b) | 0;

/** An extension area is counted too, as it lies past Data Offset. */
const endOf = ({ seq, flags, payload }) =>
  seq + payload.length + (flags & SYN ? 1 : 0) + (flags & FIN ? 1 : 0);

function shiftOf({ options }) {
  for (let at = 0; at < options.length && options[at] !== Kind.End; ) {
    if (options[at] === Kind.WindowScale) return options[at + 2];
    at += options[at] === Kind.Nop ? 1 : Math.max(2, options[at + 1]);
  }
  return undefined;
}

/** What is known of one end, from its SYN on: how far it has sent, how far it may send, and its widest window. */
const sideOf = (syn) => ({
  end: endOf(syn),
  edge: endOf(syn),
  widest: Math.max(1, syn.window),
  shift: shiftOf(syn),
});

/** Says whether a segment passes. Some pass without being noted, and so move no edge. */
function checkWindow(packet, sender, receiver) {
  const { seq, flags, window } = packet;
  const end = endOf(packet);
  const ack = flags & ACK ? packet.ack : receiver.end;
  if (past(ack, receiver.end) > 0) return false;
  const isFresh =
    past(sender.end, end) <= receiver.widest && past(receiver.end, ack) <= Math.max(ACK_LAG, sender.widest);
  if (past(seq, sender.edge) > 0) {
    if (!isFresh || past(end, sender.edge) >= receiver.widest) return false;
    // Even if that is a step back, which makes the ACK of anything later invalid.
    sender.end = end;
    return true;
  }
  if (!isFresh) return true;
  const isScaled = !(flags & SYN) && sender.shift !== undefined && receiver.shift !== undefined;
  const offered = isScaled ? window << sender.shift : window;
  sender.widest = Math.max(sender.widest, offered);
  receiver.widest += Math.max(0, past(end, sender.edge));
  if (past(end, sender.end) > 0) sender.end = end;
  if (past(ack + offered, receiver.edge) >= 0) receiver.edge = ack + Math.max(1, offered);
  return true;
}

/** RFC 9293 3.10.7.1. */
function resetFor(packet) {
  const hasAck = (packet.flags & ACK) !== 0;
  return {
    source: packet.destination,
    destination: packet.source,
    sourcePort: packet.destinationPort,
    destinationPort: packet.sourcePort,
    seq: hasAck ? packet.ack : 0,
    ack: hasAck ? 0 : endOf(packet) >>> 0,
    flags: hasAck ? RST : RST | ACK,
    window: 0,
    options: Buffer.alloc(0),
    payload: Buffer.alloc(0),
  };
}

/**
 * An invalid segment is not translated, so it never arrives. Unless `dropsInvalid`, one that was going `inward`
 * reaches the NAT's own TCP, which resets it. That is 'toServer' for a published port, and 'toClient' for
 * masquerade. The box lists such segments in `invalid`.
 */
function trackConnections({ dropsInvalid = false, inward = 'toServer' } = {}) {
  const connections = new Map();
  const forwards = {};

  const isValid = (packet, direction) => {
    const flags = packet.flags & (FIN | SYN | RST | ACK);
    if (packet.dataOffset !== undefined || !VALID_FLAGS.includes(flags)) return false;
    const ends = [`${packet.source} ${packet.sourcePort}`, `${packet.destination} ${packet.destinationPort}`];
    const key = ends.toSorted().join();
    const back = direction === 'toServer' ? 'toClient' : 'toServer';
    const connection = connections.get(key);
    if (flags === SYN) {
      if (!connection?.[back] || connection.isClosing) connections.set(key, { [direction]: sideOf(packet) });
      else connection[direction] ??= sideOf(packet);
      return true;
    }
    if (!connection) return false;
    if (flags === (SYN | ACK) && !connection.isEstablished) connection[direction] = sideOf(packet);
    if (!connection[direction] || !connection[back]) return (flags & RST) !== 0;
    if (!checkWindow(packet, connection[direction], connection[back])) return false;
    connection.isEstablished ||= direction === 'toServer' && !(flags & SYN);
    connection.isClosing ||= (flags & (FIN | RST)) !== 0;
    return true;
  };

  const box = (packet, { direction, forward }) => {
    forwards[direction] = forward;
    if (isValid(packet, direction)) {
      forward(packet);
      return;
    }
    box.invalid.push(packet);
    const isAnswered = !dropsInvalid && direction === inward && packet.dataOffset === undefined;
    if (isAnswered && !(packet.flags & RST))
      forwards[direction === 'toServer' ? 'toClient' : 'toServer']?.(resetFor(packet));
  };
  return Object.assign(box, { invalid: [] });
}

module.exports = { trackConnections };
