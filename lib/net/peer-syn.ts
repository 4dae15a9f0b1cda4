import { decodeOptions, type ReceivedOption } from '../packet/options';
import { type SynHeader, unpackSynHeader } from '../packet/syn-header';

/** A peer's SYN or SYN/ACK. */
export interface PeerSyn extends SynHeader {
  /** The option bytes of the header as they were sent, padding included. */
  rawOptions: Buffer;
  /** The options in wire order, without padding, and with any that a scheme has carried outside the header. */
  options: ReceivedOption[];
}

/** The texts have one character for each byte. */
export function decodeOptionsText(text: string): ReceivedOption[] {
  return decodeOptions(Buffer.from(text, 'latin1'));
}

export function peerSynOf(header: number, rawOptions: string, options: ReceivedOption[]): PeerSyn {
  return { ...unpackSynHeader(header), rawOptions: Buffer.from(rawOptions, 'latin1'), options };
}
