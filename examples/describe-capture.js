// Decodes the handshake and the first extended segment of a capture that widetcp wrote.
const fs = require('node:fs');
const { decodePacket } = require('widetcp/testing');

const ENHANCED_PACKET_BLOCK = 6;
const FLAGS = { SYN: 2, FIN: 1, RST: 4, ACK: 16 };

function* packetsOf(file) {
  const bytes = fs.readFileSync(file);
  for (let at = 0; at < bytes.length; at += bytes.readUInt32LE(at + 4)) {
    if (bytes.readUInt32LE(at) !== ENHANCED_PACKET_BLOCK) continue;
    yield decodePacket(bytes.subarray(at + 28, at + 28 + bytes.readUInt32LE(at + 20)));
  }
}

function optionsOf(bytes) {
  const options = [];
  for (let at = 0; at < bytes.length; at += bytes[at] > 1 ? bytes[at + 1] : 1) {
    if (bytes[at] > 1) options.push(bytes.subarray(at, at + bytes[at + 1]));
  }
  return options;
}

const isEdo = (option) => option[0] === 254 && option.readUInt16BE(2) === 0x0ed0;

function describeOption(option) {
  if (option[0] === 2) return `MSS ${option.readUInt16BE(2)}`;
  if (option[0] === 3) return `window scale ${option[2]}`;
  if (option[0] === 4) return 'SACK permitted';
  if (option[0] === 8) return 'timestamps';
  if (!isEdo(option))
    return `kind ${option[0]}, ExID 0x${option.toString('hex', 2, 4)}, ${option.length - 4} bytes`;
  if (option.length === 4) return 'EDO Supported';
  return `EDO Extension (Header_Length ${option.readUInt16BE(4)} words, Segment_Length ${option.readUInt16BE(6)})`;
}

const list = (bytes) => optionsOf(bytes).map(describeOption).join(', ');

function headline(packet) {
  const flags = Object.keys(FLAGS).filter((name) => packet.flags & FLAGS[name]);
  return `  ${packet.sourcePort} > ${packet.destinationPort}`.padEnd(17) + flags.join('/').padEnd(9);
}

function extensionBytes({ options }) {
  const edo = optionsOf(options).find((option) => isEdo(option) && option.length > 4);
  return edo ? 4 * edo.readUInt16BE(4) - 20 - options.length : 0;
}

function describeCapture(file) {
  const packets = [...packetsOf(file)];
  const extended = packets.find((packet) => extensionBytes(packet) > 0);
  const area = extended.payload.subarray(0, extensionBytes(extended));
  return [
    'Handshake',
    ...packets.slice(0, 3).map((packet) => headline(packet) + list(packet.options)),
    '\nAn extended segment',
    headline(extended).trimEnd(),
    `    up to Data Offset (${20 + extended.options.length} bytes): ${list(extended.options)}`,
    `    extension area (${area.length} bytes): ${list(area)}`,
    `    data: ${extended.payload.length - area.length} bytes`,
  ].join('\n');
}

module.exports = { describeCapture };
