import { NO_BYTES } from '../../packet/header';
import type { Framing } from '../extension/framing';

/**
 * The layout of the segments that are about to be sent, as `Sender.plan` works it out. One burst is planned at a time,
 * so all connections share this.
 */
export const plan = {
  /** The options that the application has bound to the first byte, and that go wherever that byte is sent. */
  bound: NO_BYTES,
  /** The options that the application wants on every segment. */
  segmentOptions: NO_BYTES,
  /** Whether the options go in an extension area, the part of a header that a scheme adds beyond Data Offset. */
  extended: false,
  /** Set if the options go in a segment of their own, before the data. */
  preceding: undefined as Framing['preceding'],
  optionBytes: 0,
  segmentSize: 0,
  /** The bytes before the next bound option, or the end of the data. */
  stretch: 0,
};
