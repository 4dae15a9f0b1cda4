import type { Engine } from '../engine/engine';
import { PathField } from '../engine/layout';
import { writePath } from '../engine/path-row';
import { ANY_V6, type Path, withLocal } from '../wire/address';

const enum Purpose {
  Random,
  InitialSequence,
  TimestampOffset,
  Cookie,
}

/** Numbers that a peer must not guess, all from the stack's keys. */
export class Secrets {
  private draws = 0;

  constructor(
    private readonly engine: Engine,
    readonly sharedCookieEpoch: number | undefined,
  ) {}

  /** An unsigned word. */
  random(): number {
    const { scratch } = this.engine.memory;
    scratch[0] = Purpose.Random;
    scratch[1] = ++this.draws;
    scratch[2] = this.draws / 2 ** 32;
    return this.engine.native.digest(3, false) >>> 0;
  }

  /** RFC 6528 3: a 4-microsecond timer plus a keyed function of the path. */
  initialSequence(path: Path, now: number): number {
    return (Math.floor(now * 250) + this.digest(Purpose.InitialSequence, path)) | 0;
  }

  /** RFC 7323 7.1. It leaves out the ports, so timestamps keep rising between the same two hosts. */
  timestampOffset(path: Path): number {
    return this.digest(Purpose.TimestampOffset, withLocal(path, path.local, 0, 0));
  }

  cookie(path: Path, first: number, second: number): number {
    // Servers behind a balancer may each know the connection by another address or interface.
    const seen = this.sharedCookieEpoch === undefined ? path : { ...path, local: ANY_V6, scope: 0 };
    return this.digest(Purpose.Cookie, seen, first, second);
  }

  private digest(purpose: Purpose, path: Path, first = 0, second = 0): number {
    const { scratch } = this.engine.memory;
    writePath(scratch, 0, path);
    scratch[PathField.Words] = purpose;
    scratch[PathField.Words + 1] = first;
    scratch[PathField.Words + 2] = second;
    return this.engine.native.digest(PathField.Words + 3, purpose === Purpose.Cookie);
  }
}
