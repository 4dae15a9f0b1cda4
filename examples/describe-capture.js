// Decodes the handshake and the first extended segment of a capture that widetcp wrote.
const fs = require('node:fs');
const { decodeSegment } = require('widetcp/wire');

const ENHANCED_PACKET_BLOCK = 6;
const FLAGS = { SYN: 2, FIN: 1, RST: 4, ACK: 16 };

function* segmentsOf(file) {
  const bytes = fs.readFileSync(file);
  for (let at = 0; at < bytes.length; at += bytes.readUInt32LE(at + 4)) {
    if (bytes.readUInt32LE(at) !== ENHANCED_PACKET_BLOCK) continue;
    yield decodeSegment(bytes.subarray(at + 28, at + 28 + bytes.readUInt32LE(at + 20)));
  }
}

const optionsIn = (place, { options }) => options.filter((option) => option.place === place);
/** An option that has no name ends in all its bytes, which are left out here. */
const list = (options) => options.map(({ text }) => text.split(':')[0]).join('; ');

function headline(segment) {
  const flags = Object.keys(FLAGS).filter((name) => segment.flags & FLAGS[name]);
  return `  ${segment.sourcePort} > ${segment.destinationPort}`.padEnd(17) + flags.join('/').padEnd(9);
}

function describeCapture(file) {
  const segments = [...segmentsOf(file)];
  const extended = segments.find((segment) => optionsIn('extension', segment).length > 0);
  const area = optionsIn('extension', extended);
  return [
    'Handshake',
    ...segments.slice(0, 3).map((segment) => headline(segment) + list(segment.options)),
    '\nAn extended segment',
    headline(extended).trimEnd(),
    `    up to Data Offset: ${list(optionsIn('header', extended))}`,
    `    extension area (${area.reduce((sum, { raw }) => sum + raw.length, 0)} bytes): ${list(area)}`,
    `    data: ${extended.payload.length} bytes`,
  ].join('\n');
}

module.exports = { describeCapture };
