import { codedError } from '../util/errors';
import type { Listening, Offload, OffloadSetting, OtherStacks, SegmentOwner } from './layout';

/** The arrays that C++ reads and writes in place. layout.ts describes their rows. */
export interface SharedMemory {
  readonly counters: Float64Array;
  readonly events: Int32Array;
  readonly marks: Int32Array;
  readonly commands: Int32Array;
  readonly commandOptions: Buffer;
  /** The codepoints of the extensions, ended by a zero. A segment with one is predicted only if its flow expects it. */
  readonly reserved: Int32Array;
  /** Carries the arguments of the calls that take a path or a list. */
  readonly scratch: Int32Array;
}

/** The buffers that hold a batch's payload. Its events are in shared memory. */
export type Payloads = Buffer[];

type OnBatch = (payloads: Payloads) => void;

/** C++ keeps pointers into every array given to it, so the caller must keep those alive. Failures return -errno. */
export interface NativeEngine {
  openRaw(receiveArea: Buffer, onBatch: OnBatch, offload: OffloadSetting): number;
  openPacket(receiveArea: Buffer, onBatch: OnBatch, interfaceName: string): number;
  /** Returns the port that was bound. */
  openUdp(receiveArea: Buffer, onBatch: OnBatch, port: number, reusePort: boolean, offload: boolean): number;
  keepAlive(keep: boolean): void;
  close(): void;
  canSeeIpsec(): boolean;
  /** Has each signal that would now end the process reset the connections first. Opening a link does this too. */
  catchSignals(): void;
  /** Reads a batch from one of the link's sockets now. Undefined past the last socket. */
  receive(socketIndex: number): Payloads | undefined;
  /** Makes a batch of `count` IP packets that lie back to back, with their lengths in scratch. */
  inject(packets: Buffer, count: number): Payloads;
  /** C++ looks at `borrowed` only during the call. A command whose buffer has been detached is not sent. */
  transmit(commandWords: number, borrowed: Buffer[] | undefined): void;
  /** Starts collecting the packets sent, and those received too if `inbound`. */
  tap(inbound: boolean): void;
  takeTapped(): Buffer | undefined;
  setFlows(records: Int32Array): void;
  setBlock(id: number, bytes: Buffer | undefined): void;
  /** The keyed hash of the first words of scratch. */
  digest(words: number, withCookieKey: boolean): number;
  /** SipHash under `key`, to fill `result`. It overwrites the first byte of `message`. */
  sign(key: Buffer, message: Buffer, result: Buffer): void;
  /**
   * Applies Inner Space's ZOMBI encoding, in place, to frames that lie back to back. `offset` is the position of the
   * first frame in its stream.
   */
  encodeFrames(bytes: Buffer, from: number, to: number, offset: number): void;
  /** Returns the bytes decoded, times `FrameStop.Count`, plus a `FrameStop`. */
  decodeFrames(bytes: Buffer, from: number, to: number, offset: number): number;

  // These methods read their path from `scratch`, where `Engine.about` puts it.
  addFlow(slot: number): void;
  removeFlow(): void;
  findFlow(): number;
  /** Returns the MTU, and fills in an unspecified local address and its scope. */
  route(): number;
  offloadFor(): Offload;
  ownerOf(): SegmentOwner;
  reservePort(flags: number): number;
  releasePort(): void;
  setListening(listening: Listening): number;
  otherStacks(): OtherStacks;
  passOn(syn: Buffer): boolean;
}

/** Three keys of 16 bytes: for unpredictable numbers, for SYN cookies, and for the flow table. */
export const KEY_BYTES = 48;
export const COOKIE_KEY = { at: 16, bytes: 16 };

interface Addon {
  Engine: new (memory: SharedMemory, key: Uint8Array) => NativeEngine;
}

let addon: Addon | undefined;

function loadAddon(): Addon {
  const { platform, arch } = process;
  if (platform !== 'linux') {
    const why = `widetcp needs Linux's sockets, and this is ${platform}. Use node:net here, or a Linux container.`;
    throw codedError('ERR_ADDON_UNAVAILABLE', why);
  }
  try {
    return require('../../scripts/load-addon')() as Addon;
  } catch (cause) {
    const message =
      `widetcp has no addon that loads on this linux-${arch} system: ${(cause as Error).message.split('\n')[0]}\n` +
      'Install g++, make and python3, and run "npm rebuild widetcp".';
    throw Object.assign(codedError('ERR_ADDON_UNAVAILABLE', message), { cause });
  }
}

/** The addon loads with the first stack, so that importing the package always works. */
export function createNativeEngine(memory: SharedMemory, key: Uint8Array): NativeEngine {
  addon ??= loadAddon();
  return new addon.Engine(memory, key);
}
