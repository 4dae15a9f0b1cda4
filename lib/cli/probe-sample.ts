// The two ends of a probe send each other a sample: one line, and then known bytes with known options. The client's
// line is the preamble, and the listener's is its `Report` in JSON.
import { createHash } from 'node:crypto';
import type { OptionEvent, Socket } from '../public';

export const PREAMBLE = Buffer.from('widetcp probe 1\n');
/** The whole stream of a probe's last connection, which tells the listener that the probe is over. */
export const END_OF_PROBE = `${PREAMBLE}done`;
export const PROBE_EXID = 0xb7ff;

const PIECES = 4;
/** A piece takes several segments, so that a device that splits or merges them has something to work on. */
const PIECE_BYTES = 4000;
const MAX_LINE_BYTES = 4096;

const bytesFor = (label: string, outputLength: number): Buffer =>
  createHash('shake128', { outputLength }).update(label).digest();
const piece = (index: number): Buffer => bytesFor(`piece ${index}`, PIECE_BYTES);

export interface Findings {
  isDataIntact: boolean;
  areOptionsIntact: boolean;
}

/** What the listener received, and which extensions it has on. */
export interface Report extends Findings {
  accepts: string[];
  codepoints: object;
  synExids: number[];
  startedEarly: boolean;
  trustsAnyone: boolean;
}

/** Sends the known bytes and ends the stream. The options are too long for an ordinary header if a scheme is on. */
export function sendSample(socket: Socket, hasOptions: boolean): void {
  for (let index = 0; index < PIECES; index++) {
    if (hasOptions)
      socket.sendOption({
        exid: PROBE_EXID,
        data: bytesFor(`option ${index}`, socket.optionSpace ? 200 : 4),
      });
    socket.write(piece(index));
  }
  socket.end();
}

/** Calls back at the end of the stream, or as soon as that is too long to be a sample. */
export function readSample(
  socket: Socket,
  onEnd: (line: string, findings: Findings, hadOptions: boolean) => void,
): void {
  let bytes = Buffer.alloc(0);
  const options: OptionEvent[] = [];
  const finish = (): void => {
    socket.off('data', onData).off('end', finish).off('option', onOption);
    const start = bytes.indexOf('\n') + 1;
    const isRight = ({ offset, data }: OptionEvent, index: number): boolean =>
      offset === start + index * PIECE_BYTES && data.equals(bytesFor(`option ${index}`, data.length));
    onEnd(
      bytes.toString('latin1', 0, start),
      {
        isDataIntact: bytes
          .subarray(start)
          .equals(Buffer.concat(Array.from({ length: PIECES }, (_, index) => piece(index)))),
        areOptionsIntact: options.length === PIECES && options.every(isRight),
      },
      options.length > 0,
    );
  };
  const onData = (chunk: Buffer): void => {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length > MAX_LINE_BYTES + 2 * PIECES * PIECE_BYTES) finish();
  };
  const onOption = (option: OptionEvent): void =>
    void (option.exid === PROBE_EXID && options.length <= PIECES && options.push(option));
  socket.on('option', onOption).on('data', onData).on('end', finish).resume();
}
