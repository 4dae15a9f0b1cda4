// This file checks the options of `createStack`, and builds the engine, link and TCP that they describe.
import { createHash, randomBytes } from 'node:crypto';
import { isUint8Array } from 'node:util/types';
import { COOKIE_KEY, KEY_BYTES } from '../engine/addon';
import { Engine } from '../engine/engine';
import {
  allCodepoints,
  type CodepointOptions,
  type Codepoints,
  resolveCodepoints,
} from '../extensions/codepoints';
import { Capture } from '../link/capture';
import { CustomLink, type CustomLinkOptions } from '../link/custom-link';
import type { Link, LinkUser } from '../link/link';
import { PacketLink, type PacketLinkOptions } from '../link/packet-link';
import { RawLink, type RawLinkOptions } from '../link/raw-link';
import { UdpLink, type UdpLinkOptions } from '../link/udp-link';
import type { Codepoint } from '../packet/options';
import { DEFAULT_LIMITS, type Limits, MIN_BUFFER_BYTES } from '../tcp/common/limits';
import { Host } from '../tcp/host/host';
import { afterPromises } from '../util/after-promises';
import { Chain, type Linked } from '../util/chain';
import { type Clock, systemClock } from '../util/clock';
import { codedError, invalidType } from '../util/errors';
import {
  checkBoolean,
  checkChoice,
  checkFunction,
  checkInteger,
  checkKeys,
  checkObject,
  checkString,
} from '../util/validate';
import { atExit } from './exit-hook';

export type LinkOptions = RawLinkOptions | PacketLinkOptions | UdpLinkOptions | CustomLinkOptions;

export interface StackOptions {
  /** Default: `{ type: 'raw' }`. */
  link?: LinkOptions;
  clock?: Clock;
  /** False turns header prediction off. */
  fastPath?: boolean;
  codepoints?: CodepointOptions;
  limits?: Partial<Limits>;
  /** A pcapng file that gets every packet in and out. */
  capture?: string;
  /** At least 16 random bytes. Stacks with the same secret accept each other's SYN cookies. */
  cookieSecret?: Uint8Array;
}

/** The codepoints that a stack gives its extensions, and those of them that applications may never use. */
export interface StackCodepoints {
  readonly codepoints: Codepoints;
  readonly reserved: ReadonlySet<Codepoint>;
}

/** A socket or server that ends when its stack closes. */
export interface Member extends Linked<Member> {
  /**
   * If `graceful` is set, the member may finish what it was writing. It is called again, without, if that takes too
   * long.
   */
  onStackClose(graceful: boolean): void;
}

const MAX_BUFFER_BYTES = 1 << 30;

function resolveLimits(options: Partial<Limits> = {}): Limits {
  const limits = { ...DEFAULT_LIMITS };
  checkKeys('limits', options, Object.keys(limits));
  for (const name of Object.keys(limits) as (keyof Limits)[]) {
    const value = options[name] ?? limits[name];
    limits[name] = name.endsWith('Bytes')
      ? checkInteger(`limits.${name}`, value, MIN_BUFFER_BYTES, MAX_BUFFER_BYTES)
      : checkInteger(`limits.${name}`, value === Infinity ? Number.MAX_SAFE_INTEGER : value, 0);
  }
  return limits;
}

function resolveClock(clock: Clock = systemClock): Clock {
  checkObject('clock', clock);
  for (const name of ['now', 'setTimeout', 'clearTimeout'] as const)
    checkFunction(`clock.${name}`, clock[name]);
  if (!Number.isFinite(clock.now()))
    throw invalidType('clock.now()', 'a number of milliseconds', clock.now());
  return clock;
}

function withCookieSecret(key: Uint8Array, secret: Uint8Array | undefined): Uint8Array {
  if (secret === undefined) return key;
  if (!isUint8Array(secret) || secret.length < COOKIE_KEY.bytes) {
    // The error describes the value without showing it, to keep secrets out of logs.
    throw invalidType(
      'cookieSecret',
      'a Buffer of at least 16 random bytes',
      `${typeof secret} of length ${secret?.length}`,
    );
  }
  key.set(createHash('sha256').update(secret).digest().subarray(0, COOKIE_KEY.bytes), COOKIE_KEY.at);
  return key;
}

/** Holds the parts of one stack, which its sockets and servers share. */
export class Context implements StackCodepoints {
  readonly codepoints: Codepoints;
  readonly reserved: ReadonlySet<Codepoint>;
  readonly clock: Clock;
  readonly members = new Chain<Member>();
  closed = false;
  private opened: Host | undefined;
  private capture: Capture | undefined;
  private cancelExitHook: (() => void) | undefined;
  /**
   * The offset from the clock's time to Unix time, which captures and shared cookies need. It is zero for an injected
   * clock.
   */
  private readonly epoch: number;

  /** Every unpredictable number is derived from `key`. Only a simulation passes one, to make its runs repeatable. */
  constructor(
    private readonly options: StackOptions,
    private readonly key?: Uint8Array,
  ) {
    checkKeys('options', options, [
      'link',
      'clock',
      'fastPath',
      'codepoints',
      'limits',
      'capture',
      'cookieSecret',
    ]);
    this.codepoints = resolveCodepoints(options.codepoints);
    this.reserved = new Set([this.codepoints.edo]);
    this.clock = resolveClock(options.clock);
    this.epoch = options.clock ? 0 : performance.timeOrigin;
  }

  get isOpen(): boolean {
    return this.opened !== undefined;
  }

  /** Opens the link on first use. */
  host(): Host {
    if (this.closed)
      throw codedError('ERR_STACK_CLOSED', 'This stack has been closed. Make another with createStack().');
    this.opened ??= this.open();
    return this.opened;
  }

  /**
   * Runs `task` in a later turn of the event loop. Under an injected clock it runs after pending promises instead,
   * before time can move.
   */
  later(task: () => void): void {
    if (this.clock === systemClock) setImmediate(task);
    else afterPromises(task);
  }

  /** Stops the timers, and closes the link and the capture file. */
  release(): void {
    this.cancelExitHook?.();
    this.opened?.scheduler.stop();
    this.opened?.link.close();
    this.capture?.close();
  }

  private open(): Host {
    const { options } = this;
    const limits = resolveLimits(options.limits);
    const fastPath = checkBoolean('fastPath', options.fastPath ?? true);
    const capturePath = options.capture === undefined ? undefined : checkString('capture', options.capture);
    const engine = new Engine(
      withCookieSecret(this.key ?? randomBytes(KEY_BYTES), options.cookieSecret),
      allCodepoints(this.codepoints),
    );
    const host: Host = new Host({
      engine,
      clock: this.clock,
      limits,
      fastPath,
      sharedCookieEpoch: options.cookieSecret && this.epoch,
      openLink: (user) => this.openLink(engine, user),
    });
    try {
      if (capturePath !== undefined) this.capture = new Capture(capturePath);
    } catch (error) {
      host.link.close();
      throw error;
    }
    if (this.capture || host.link.send) {
      engine.native.tap(this.capture !== undefined);
      host.onTraffic = () => this.passOnPackets(host);
    }
    if (!host.link.send)
      this.cancelExitHook = atExit({
        onExit: (ranOutOfWork) => host.onProcessExit(ranOutOfWork),
        onSignalUnheard: () => engine.native.catchSignals(),
      });
    return host;
  }

  private openLink(engine: Engine, user: LinkUser): Link {
    const { link = { type: 'raw' }, clock } = this.options;
    checkObject('link', link);
    checkChoice('link.type', link.type, ['raw', 'packet', 'udp', 'custom']);
    if (link.type === 'packet') return new PacketLink(engine, user, link);
    if (link.type === 'udp') return new UdpLink(engine, user, link);
    if (link.type === 'custom') return new CustomLink(engine, user, link, clock === undefined);
    return new RawLink(engine, user, link);
  }

  /** Copies the packets that the engine has tapped to the capture file, and gives outgoing ones to a custom link. */
  private passOnPackets({ engine, link, now }: Host): void {
    const { capture } = this;
    const outgoing: Buffer[] = [];
    engine.forEachTapped((packet, outbound) => {
      capture?.add(packet, outbound, this.epoch + now);
      if (outbound) outgoing.push(packet);
    });
    capture?.flush();
    for (const packet of outgoing) link.send?.(packet);
  }
}

/** The context of the top-level `connect`, `createServer`, `Socket` and `Server`. */
export let defaultContext = new Context({});

/** Gives the default stack other options. Returns false if it is too late, because that has opened its link. */
export function configureDefaultContext(options: StackOptions): boolean {
  if (defaultContext.isOpen) return false;
  defaultContext = new Context(options);
  return true;
}
