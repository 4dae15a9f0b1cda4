import type { Engine } from '../../engine/engine';
import { PathField } from '../../engine/layout';
import { writePath } from '../../engine/path-row';
import { ANY_V6, type Path, withLocal } from '../../packet/address';
import { alignToWord } from '../../packet/header';

const enum Purpose {
  Random,
  InitialSequence,
  TimestampOffset,
  Cookie,
  Key,
  /** The first of the purposes that extensions number for themselves. */
  Extension,
  /** This lies beyond those, since their numbers must be the same in every release that shares a cookie secret. */
  EcnTimestamp = 0x10000,
}

/** A SYN cookie works in the epoch that made it and in the next. */
const EPOCH = 64_000;
export const COOKIE_LIFETIME = 2 * EPOCH;

/** Makes the numbers that a peer must not be able to guess. All are derived from the stack's keys. */
export class Secrets {
  private draws = 0;

  constructor(
    private readonly engine: Engine,
    readonly sharedCookieEpoch: number | undefined,
  ) {}

  /** Returns the time on the clock that is common to all stacks with our cookie secret. */
  sharedTime(now: number): number {
    return now + (this.sharedCookieEpoch ?? 0);
  }

  epochAt(now: number): number {
    return Math.floor(this.sharedTime(now) / EPOCH);
  }

  /** The epochs whose cookies are good. Another server's clock may be a little ahead of ours. */
  liveEpochs(now: number): number[] {
    const epoch = this.epochAt(now);
    return this.sharedCookieEpoch === undefined ? [epoch, epoch - 1] : [epoch, epoch - 1, epoch + 1];
  }

  /** Returns an unpredictable unsigned 32-bit number. */
  random(): number {
    const { scratch } = this.engine.memory;
    scratch[0] = Purpose.Random;
    scratch[1] = ++this.draws;
    scratch[2] = this.draws / 2 ** 32;
    return this.engine.native.digest(3, false) >>> 0;
  }

  randomBytes(length: number): Buffer {
    const bytes = Buffer.allocUnsafe(alignToWord(length));
    for (let at = 0; at < length; at += 4) bytes.writeUInt32BE(this.random(), at);
    return bytes.subarray(0, length);
  }

  /** Returns random bytes outside Node's buffer pool, where no other buffer can expose them. */
  freshKey(length: number): Buffer {
    const key = Buffer.allocUnsafeSlow(length);
    for (let at = 0; at < length; at++) key[at] = this.random();
    return key;
  }

  /** A key for one purpose, the same on every stack that has our cookie secret. */
  sharedKey(purpose: number): Buffer {
    const { scratch } = this.engine.memory;
    const key = Buffer.allocUnsafeSlow(16);
    for (let at = 0; at < key.length; at += 4) {
      scratch.set([Purpose.Key, purpose, at]);
      key.writeInt32BE(this.engine.native.digest(3, true), at);
    }
    return key;
  }

  /** By RFC 6528 3, an ISN is a 4-microsecond timer plus a keyed function of the addresses and ports. */
  initialSequence(path: Path, now: number): number {
    return (Math.floor(now * 250) + this.digest(Purpose.InitialSequence, path)) | 0;
  }

  /**
   * Returns the random offset that hides our clock (RFC 7323 7.1). It does not depend on the ports, so timestamps keep
   * rising from one connection to the next between the same two hosts.
   */
  timestampOffset(path: Path): number {
    return this.digest(Purpose.TimestampOffset, withLocal(path, path.local, 0, 0));
  }

  /** Returns a MAC of the path and two words, for a SYN cookie. */
  cookie(path: Path, first: number, second: number): number {
    return this.digest(Purpose.Cookie, this.asShared(path), first, second);
  }

  /** Returns a MAC like that of `cookie`, but independent of it and of the MACs for any other `use`. */
  forExtension(use: number, path: Path, first: number, second: number): number {
    return this.digest(Purpose.Extension + use, this.asShared(path), first, second);
  }

  /** Returns the TSval by which the SYN/ACK with the cookie `iss` records that it agreed to ECN. It is never zero. */
  ecnTimestamp(path: Path, iss: number): number {
    return this.digest(Purpose.EcnTimestamp, this.asShared(path), iss) | 1;
  }

  /** Servers behind a balancer may each know the connection by another address or interface. */
  private asShared(path: Path): Path {
    return this.sharedCookieEpoch === undefined ? path : { ...path, local: ANY_V6, scope: 0 };
  }

  private digest(purpose: Purpose, path: Path, first = 0, second = 0): number {
    const { scratch } = this.engine.memory;
    writePath(scratch, 0, path);
    scratch[PathField.Words] = purpose;
    scratch[PathField.Words + 1] = first;
    scratch[PathField.Words + 2] = second;
    return this.engine.native.digest(PathField.Words + 3, purpose >= Purpose.Cookie);
  }
}
