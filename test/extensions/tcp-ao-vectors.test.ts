// Every test vector of RFC 9235. Each section has the first four segments of a connection, as its client sees them.
import { TcpAoSigner } from '../../lib/extensions/tcp-ao';
import { parseTcpAo } from '../../lib/extensions/tcp-ao-keys';
import { parseAddress } from '../../lib/packet/address';
import { packets } from './rfc9235.json';

const address = (bytes) =>
  parseAddress(bytes.length === 4 ? bytes.join('.') : bytes.toString('hex').match(/..../g).join(':')).address;

function parse(section) {
  const packet = Buffer.from(packets[section], 'hex');
  const [at, size, tcpAt] = packet[0] >> 4 === 4 ? [12, 4, 20] : [8, 16, 40];
  const segment = packet.subarray(tcpAt);
  const [source, destination] = [at, at + size].map((from) => address(packet.subarray(from, from + size)));
  return { source, destination, segment, optionAt: 4 * (segment[12] >> 4) - 16 };
}

function signerFor({ source, destination, segment }, key, isClient) {
  const ends = [
    [source, segment.readUInt16BE(0), 61],
    [destination, segment.readUInt16BE(2), 84],
  ];
  const [[local, localPort, sendId], [remote, remotePort, recvId]] = isClient ? ends : ends.reverse();
  const path = { local, remote, localPort, remotePort, udpPort: 0, scope: 0 };
  return new TcpAoSigner(path, parseTcpAo({ keys: [{ ...key, sendId, recvId }] }, false));
}

const SECTIONS = ['4.1', '4.2', '5.1', '5.2', '6.1', '6.2', '7.1', '7.2'];

test('the file has all 32 vectors', () => {
  expect(Object.keys(packets)).toEqual(SECTIONS.flatMap((each) => [1, 2, 3, 4].map((n) => `${each}.${n}`)));
});

test.each(SECTIONS)('section %s', (section) => {
  const key = {
    secret: 'testvector',
    algorithm: /^[46]/.test(section) ? 'hmac-sha-1-96' : 'aes-128-cmac-96',
    includeOptions: section.endsWith('1'),
  };
  const vectors = [1, 2, 3, 4].map((number) => parse(`${section}.${number}`));
  const ends = [true, false].map((isClient) => signerFor(vectors[0], key, isClient));
  for (const [index, { segment, optionAt }] of vectors.entries()) {
    const [sender, receiver] = index % 2 === 0 ? ends : ends.toReversed();
    const ours = Buffer.from(segment).fill(0, optionAt + 2, optionAt + 16);
    sender.sign(ours, optionAt);
    expect(ours.toString('hex')).toBe(segment.toString('hex'));
    expect(receiver.verify(segment)).toBeUndefined();
    // The window field.
    ours[14] ^= 1;
    expect(receiver.verify(ours)).toBe('badSignature');
  }
});
