// A scripted peer on an Inner Space connection.
import { frame, synData } from './frames';
import { hex, mss, Peer, SACK_PERMITTED } from './peer';

export const BARE = { codepoints: { modeSwitch: { kind: 0xd0 } } };
export const ON = { optionSpace: 'inner-space' };
export const [A, B] = [hex('4d04 0000'), hex('4e04 0102')];
export const asOption = (raw) => ({ kind: raw[0], data: raw.subarray(2) });
export const payloads = (segments) => segments.map(({ tcp }) => tcp.payload);
export const arrivals = ({ options }) => options.map(({ kind, offset }) => [kind, offset]);
/** Each SYN has 12 bytes of data, so this is the sequence number of the first frame. */
export const FIRST = 13;

/** A server whose `at` makes a segment from a place in the peer's frames, and whose `next` sends one in order. */
export async function upgraded(stackOptions = {}, settings = {}) {
  const peer = new Peer({ ...BARE, ...stackOptions });
  peer.listen({ ...ON, noDelay: true, ...settings });
  await peer.send({ flags: 'S', seq: 0, options: [mss(1000), SACK_PERMITTED], data: synData() });
  await peer.send({ seq: FIRST, ack: FIRST });
  peer.position = 0;
  peer.at = (position, data, more) => ({ seq: FIRST + position, ack: FIRST, data, ...more });
  peer.raw = (data, more) => {
    peer.position += data.length;
    return peer.send(peer.at(peer.position - data.length, data, more));
  };
  peer.next = (data, options, more) => peer.raw(frame(peer.position, data, options), more);
  return peer;
}
