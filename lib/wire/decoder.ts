// The decoder follows each connection's negotiation, so that it reads every segment as its receiver would.
import type { CodepointOptions } from '../extensions/codepoints';
import type { OptionSpace } from '../extensions/settings';
import { Flag } from '../packet/header';
import { invalidType } from '../util/errors';
import { checkInteger, checkKeys, checkObject } from '../util/validate';
import type { CapturedFrame } from './capture-file';
import { type Carried, findSegments } from './carrier';
import { words } from './describers';
import { beginsWithFrame, FrameStream } from './frames';
import { linkName } from './link-layers';
import { asBuffer, OptionReader } from './options';
import { sackText } from './registered-options';
import { type DecodedSegment, SegmentReader } from './segment';

export interface DecoderOptions {
  /** The same codepoints as `createStack` takes. */
  codepoints?: CodepointOptions;
  /** The ports of the UDP link. Only truncated datagrams need them, as whole ones are recognized by their checksum. */
  udpPorts?: readonly number[];
}

/** Past either limit, the connections that have been quiet longest are forgotten. */
const MAX_CONNECTIONS = 16_384;
const MAX_HELD_BYTES = 32 << 20;
const MAX_REASONS = 64;

/** What one end has sent. */
interface Side {
  isn?: number;
  offers?: readonly OptionSpace[];
  unframedBytes?: number;
  frames?: FrameStream;
}

interface Conversation {
  readonly sides: readonly [Side, Side];
  /** The agreed scheme. It is null for plain TCP, and undefined while it is not known. */
  scheme: OptionSpace | null | undefined;
}

const heldBy = ({ sides }: Conversation): number =>
  (sides[0].frames?.heldBytes ?? 0) + (sides[1].frames?.heldBytes ?? 0);

function makeSackRelative(segment: DecodedSegment, isn: number): void {
  for (const option of segment.options.filter(({ name }) => name === 'sack')) {
    const edges = words(option.data).map((edge) => (edge - isn) >>> 0);
    option.text = sackText(edges);
    segment.relativeSack ??= [];
    for (let at = 0; at < edges.length; at += 2) segment.relativeSack.push([edges[at], edges[at + 1]]);
  }
}

export class Decoder {
  readonly #reader: OptionReader;
  readonly #udpPorts: Set<number>;
  /** The connections, with the least recently seen first. */
  readonly #conversations = new Map<string, Conversation>();
  readonly #skipped = new Map<string, number>();
  #heldBytes = 0;

  constructor(options: DecoderOptions = {}) {
    checkKeys('options', options, ['codepoints', 'udpPorts']);
    const { codepoints, udpPorts = [] } = options;
    if (!Array.isArray(udpPorts)) throw invalidType('udpPorts', 'an array of ports', udpPorts);
    this.#reader = new OptionReader(codepoints);
    this.#udpPorts = new Set(udpPorts.map((port) => checkInteger('udpPorts', port, 1, 0xffff)));
  }

  /**
   * Returns the segments in an IP packet. Nothing in the packet can make it throw. `length` is the packet's length on
   * the wire, if the capture truncated it.
   */
  decode(packet: Uint8Array, length?: number): DecodedSegment[] {
    const bytes = asBuffer('packet', packet);
    return this.#decode('IP', bytes, checkInteger('length', length ?? bytes.length, 0));
  }

  /** The same for a frame of a capture, as `readCapture` gives it. */
  decodeFrame(frame: Pick<CapturedFrame, 'linkType' | 'bytes'> & { length?: number }): DecodedSegment[] {
    checkObject('frame', frame);
    const bytes = asBuffer('frame.bytes', frame.bytes);
    const first = linkName(checkInteger('frame.linkType', frame.linkType, 0));
    return this.#decode(first, bytes, checkInteger('frame.length', frame.length ?? bytes.length, 0));
  }

  /** How many packets gave no segment, for each reason. The reasons are for people. */
  get skipped(): ReadonlyMap<string, number> {
    return this.#skipped;
  }

  #decode(first: string, bytes: Buffer, length: number): DecodedSegment[] {
    const found = findSegments(first, bytes, length, (port) => this.#udpPorts.has(port));
    if (typeof found !== 'string') return found.map((carried) => this.#read(carried));
    const skipped = this.#skipped;
    const reason = skipped.has(found) || skipped.size < MAX_REASONS ? found : 'other reasons';
    skipped.set(reason, (skipped.get(reason) ?? 0) + 1);
    return [];
  }

  #read(carried: Carried): DecodedSegment {
    const { source, destination, bytes, udpPorts } = carried;
    const ends = [source, destination].map(
      (address, index) => `${address} ${udpPorts?.[index]} ${bytes.readUInt16BE(2 * index)}`,
    );
    const direction = ends[0] < ends[1] ? 0 : 1;
    const key = ends.sort().join();
    const known = this.#conversations.get(key);
    this.#conversations.delete(key);
    this.#heldBytes -= known ? heldBy(known) : 0;
    const isSyn = (bytes[13] & Flag.Syn) !== 0;
    const { isn } = known?.sides[direction] ?? {};
    const isReopened = isSyn && !(bytes[13] & Flag.Ack) && isn !== undefined && isn !== bytes.readUInt32BE(4);
    const conversation: Conversation = known && !isReopened ? known : { sides: [{}, {}], scheme: undefined };
    const [from, to] = [conversation.sides[direction], conversation.sides[1 - direction]];

    const later = conversation.scheme === undefined || conversation.scheme === 'tcpct' ? 'later' : 'none';
    const reading = new SegmentReader(carried, this.#reader, isSyn ? 'syn' : later);
    const { segment } = reading;
    if (isSyn) this.#readSyn(reading, conversation, from, to);
    else this.#readLater(reading, conversation, from);
    reading.markDeferred();
    segment.isMidConnection = !known && !isSyn;
    from.isn ??= segment.seq - 1;
    segment.relativeSeq = (segment.seq - from.isn) >>> 0;
    if (segment.flags & Flag.Ack) {
      to.isn ??= segment.ack - 1;
      segment.relativeAck = (segment.ack - to.isn) >>> 0;
      makeSackRelative(segment, to.isn);
    }
    // Later datagrams may be truncated, and then only the server's port identifies them.
    if (isSyn && udpPorts) this.#udpPorts.add(udpPorts[segment.flags & Flag.Ack ? 0 : 1]);
    this.#keep(key, conversation);
    return segment;
  }

  #readSyn(reading: SegmentReader, conversation: Conversation, from: Side, to: Side): void {
    const { segment } = reading;
    const claim = reading.claim();
    if (claim) reading.follow(claim);
    const isRepeat = from.isn === segment.seq && conversation.scheme === 'inner-space';
    Object.assign(from, {
      isn: segment.seq,
      offers: segment.missing > 0 ? undefined : reading.offers,
      unframedBytes: reading.unframedBytes,
    });
    if (!(segment.flags & Flag.Ack) || isRepeat) return;
    // The Aggregated option may hide any offer, so only the segments themselves can tell.
    const isOpaque = segment.options.some(({ name, data }) => name === 'aggregated' && data.length > 1);
    const agreed = reading.offers.find(
      (scheme) => scheme === 'extended-segments' || (to.offers?.includes(scheme) ?? true),
    );
    conversation.scheme = agreed ?? (isOpaque ? undefined : null);
    if (agreed) segment.notes.push(`the connection uses ${agreed}`);
    else if (to.offers?.length && !isOpaque)
      segment.notes.push(`${to.offers.join(' and ')} fell back to plain TCP`);
    if (agreed !== 'inner-space') return;
    from.frames = new FrameStream(this.#reader, segment.seq + 1 + segment.length, segment.seq + 1);
    to.frames = new FrameStream(
      this.#reader,
      to.isn === undefined ? undefined : segment.ack,
      (to.isn ?? 0) + 1,
      to.unframedBytes,
    );
  }

  #readLater(reading: SegmentReader, { scheme }: Conversation, from: Side): void {
    const { segment } = reading;
    const claim = reading.claim(scheme);
    if (claim && (scheme === undefined || scheme === claim)) reading.follow(claim);
    else if (claim) segment.notes.push(`it uses ${claim}, which the handshake did not agree on`);
    else if (scheme === undefined && !from.frames && beginsWithFrame(segment.payload))
      from.frames = new FrameStream(this.#reader);
    else if ((scheme === 'edo' || scheme === 'long-options') && !(segment.flags & Flag.Rst))
      segment.notes.push(`it lacks the option of ${scheme}, so a device may have stripped that`);
    if (!(segment.flags & Flag.Rst)) from.frames?.read(segment);
  }

  #keep(key: string, conversation: Conversation): void {
    const conversations = this.#conversations.set(key, conversation);
    this.#heldBytes += heldBy(conversation);
    if (conversations.size <= MAX_CONNECTIONS && this.#heldBytes <= MAX_HELD_BYTES) return;
    // A quarter is forgotten at once, because finding the oldest entry of a Map is slow after deletions.
    for (const [oldest, forgotten] of conversations) {
      if (conversations.size <= 0.75 * MAX_CONNECTIONS && this.#heldBytes <= 0.75 * MAX_HELD_BYTES) return;
      conversations.delete(oldest);
      this.#heldBytes -= heldBy(forgotten);
    }
  }
}

/**
 * Decodes one IP packet without its handshake, by the scheme that the segment claims. Returns undefined if it has no
 * TCP segment.
 */
export function decodeSegment(packet: Uint8Array, options?: DecoderOptions): DecodedSegment | undefined {
  return new Decoder(options).decode(packet).at(0);
}
