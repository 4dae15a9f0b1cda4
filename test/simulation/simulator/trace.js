// A readable account of one run: every packet as its sender made it, and what the applications did and saw.
const FLAGS = ['FIN', 'SYN', 'RST', 'PSH', 'ACK'];

function describeOption({ name, kind, exid, data, text, place }) {
  const what = name
    ? text
    : `${exid === undefined ? `kind ${kind}` : `0x${exid.toString(16)}`}(${data.length})`;
  return place === 'header' ? what : `${place}:${what}`;
}

function describeSegment(segment) {
  const { sourcePort, destinationPort, flags, seq, ack, window, payload, length, options } = segment;
  const names = FLAGS.filter((_, bit) => flags & (1 << bit)).join('+');
  const sizes = length === payload.length ? length : `${payload.length} of ${length}`;
  // The last digits are enough to follow, and unlike relative numbers they tell connections on one port apart.
  const numbers = `seq ${seq % 1e6} ack ${ack % 1e6} win ${window} data ${sizes}`;
  return `${sourcePort}>${destinationPort} ${names} ${numbers} [${options.map(describeOption).join(', ')}]`;
}

/** Returns what makes a world's trace, given its clock. */
function tracer(load, print, codepoints) {
  return (clock) => {
    const decoder = new (load('wire').Decoder)({ codepoints });
    const drops = new WeakMap();
    const note = (text) => print(`${clock.now().toFixed(2).padStart(11)} ${text}`);
    return {
      note,
      packet(direction, packet) {
        const arrow = direction === 'toServer' ? '-->' : '<--';
        for (const segment of decoder.decode(packet)) note(`${arrow} ${describeSegment(segment)}`);
      },
      arrival(host, stack) {
        const now = { ...stack.stats().drops };
        for (const [reason, count] of Object.entries(now))
          if (count !== drops.get(stack)?.[reason]) note(`${host} drops a segment: ${reason}`);
        drops.set(stack, now);
      },
    };
  };
}

module.exports = { tracer };
