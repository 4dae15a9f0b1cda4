// Decodes the handshake and the first extended segment of a capture that widetcp wrote.
const { Decoder, readCapture } = require('widetcp/wire');

const FLAGS = { SYN: 2, FIN: 1, RST: 4, ACK: 16 };

async function segmentsOf(file) {
  const decoder = new Decoder();
  const segments = [];
  for await (const frame of readCapture(file)) segments.push(...decoder.decodeFrame(frame));
  return segments;
}

const optionsIn = (place, { options }) => options.filter((option) => option.place === place);
/** An option that has no name ends in all its bytes, which are left out here. */
const list = (options) => options.map(({ text }) => text.split(':')[0]).join('; ');

function headline(segment) {
  const flags = Object.keys(FLAGS).filter((name) => segment.flags & FLAGS[name]);
  return `  ${segment.sourcePort} > ${segment.destinationPort}`.padEnd(17) + flags.join('/').padEnd(9);
}

async function describeCapture(file) {
  const segments = await segmentsOf(file);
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
