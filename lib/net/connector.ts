import { ADDRCONFIG } from 'node:dns';
import {
  type BlockList,
  getDefaultAutoSelectFamily,
  getDefaultAutoSelectFamilyAttemptTimeout,
} from 'node:net';
import { formatAddress, isUnspecified, isV4 } from '../packet/address';
import { NO_BYTES } from '../packet/header';
import type { Failure } from '../tcp/common/failure';
import type { Endpoint } from '../tcp/connection/endpoint';
import type { ConnectRequest } from '../tcp/handshake/active-open';
import type { Host } from '../tcp/host/host';
import { codedError, systemError } from '../util/errors';
import {
  checkBoolean,
  checkDuration,
  checkFunction,
  checkInteger,
  checkPort,
  checkString,
} from '../util/validate';
import { type ConnectOptions, checkBlockList } from './arguments';
import { encodeSynOptions, warnOfNearMisses } from './connection-options';
import type { Context } from './context';
import { IdleTimer } from './idle-timer';
import { connectError } from './node-errors';
import { invalidAddress, type Resolved, resolveLiteral, resolveName } from './resolve';
import { clientSettings } from './settings-cache';
import type { Socket } from './socket';

const MIN_ATTEMPT_TIMEOUT = 10;
const FAMILIES: Record<string, number | undefined> = { IPv4: 4, IPv6: 6 };

/** Alternates the two address families, beginning with that of the first answer (RFC 8305 4). */
function interleave(found: readonly Resolved[]): Resolved[] {
  const unique = [...new Map(found.map((remote) => [remote.text, remote])).values()];
  const first = unique.filter(({ family }) => family === found[0].family);
  const second = unique.filter(({ family }) => family !== found[0].family);
  return unique.flatMap((_, index) => [first.at(index) ?? [], second.at(index) ?? []].flat());
}

/**
 * Carries out one call of `connect`. It looks the name up and tries each address in turn, with the events and errors of
 * node:net.
 */
export class Connector {
  readonly request: ConnectRequest;
  private readonly name: string;
  private readonly autoSelectFamily: boolean;
  private readonly attemptTimeout: number;
  private readonly blockList: BlockList | undefined;
  private remotes: readonly Resolved[] = [];
  private readonly errors: Error[] = [];
  private timer: IdleTimer | undefined = undefined;
  private failedAtOnce = false;
  private stopped = false;

  /** Checks the arguments, so that a bad one throws before the socket has changed. */
  constructor(
    private readonly socket: Socket,
    private readonly context: Context,
    private readonly options: ConnectOptions,
    blockList: BlockList | undefined,
  ) {
    let local: Resolved | undefined;
    let remotePort: number;
    let localPort: number;
    try {
      if (options.timeout) checkDuration('timeout', options.timeout);
      this.name = checkString('host', options.host ?? '') || 'localhost';
      if (options.lookup) checkFunction('lookup', options.lookup);
      this.autoSelectFamily = checkBoolean(
        'autoSelectFamily',
        options.autoSelectFamily ?? getDefaultAutoSelectFamily(),
      );
      const timeout = options.autoSelectFamilyAttemptTimeout ?? getDefaultAutoSelectFamilyAttemptTimeout();
      this.attemptTimeout = Math.max(
        MIN_ATTEMPT_TIMEOUT,
        checkInteger('autoSelectFamilyAttemptTimeout', timeout, 1, 2 ** 31 - 1),
      );
      local = options.localAddress ? resolveLiteral(String(options.localAddress)) : undefined;
      if (options.localAddress && !local) throw invalidAddress(options.localAddress);
      remotePort = checkPort('port', options.port);
      localPort = checkPort('localPort', options.localPort ?? 0);
    } catch (error) {
      throw connectError(options) ?? error;
    }
    this.blockList = checkBlockList(options.blockList) ?? blockList;
    warnOfNearMisses(options);
    const settings = clientSettings(options, context);
    this.request = {
      settings,
      remotePort,
      local: local && !isUnspecified(local.address) ? local : undefined,
      localPort,
      synOptions: options.synOptions ? encodeSynOptions(options.synOptions, settings, false) : NO_BYTES,
    };
  }

  /** Whether an extension may put the application's data in the SYN. */
  get sendsEarly(): boolean {
    return this.request.settings.extensions.some(({ sendsEarly }) => sendsEarly);
  }

  start(host: Host, endpoint: Endpoint): void {
    const literal = resolveLiteral(this.name);
    if (literal) {
      this.remotes = [literal];
      // Events must wait for the next tick, as the caller has yet to add its listeners.
      this.attempt(host, endpoint, process.nextTick);
      return;
    }
    const { options } = this;
    const family = FAMILIES[String(options.family)] ?? (options.family as number | undefined);
    const anyFamily = family !== 4 && family !== 6;
    const query = { family, hints: options.hints || (anyFamily ? ADDRCONFIG : 0) };
    const all = anyFamily && !options.localAddress && this.autoSelectFamily;
    const onResult = (result: Resolved[] | Error): void => {
      if (this.accept(result, all)) this.attempt(host, endpoint);
    };
    resolveName(this.name, all ? { ...query, all } : query, onResult, options.lookup ?? undefined, options);
  }

  onConnectFailed(host: Host, endpoint: Endpoint, failure: Failure): void {
    const error = this.errorFor(failure);
    const { text, family } = this.remote;
    this.socket.connecting = this.remotes.length > 1;
    if (!failure.local)
      this.socket.emit('connectionAttemptFailed', text, this.request.remotePort, family, error);
    this.moveOn(host, endpoint, error, failure.mayHaveDelivered);
  }

  errorFor({ code, detail, local }: Failure): Error {
    if (local)
      return systemError(code, 'bind', { address: formatAddress(local.address), port: local.port }, detail);
    const { localAddress, localPort } = this.options;
    const isBound = Boolean(localAddress && localPort) && !this.failedAtOnce;
    // node:net names the local end if it was given in full, or if the host itself refused to connect.
    const from = `${localAddress || (this.remote.family === 4 ? '0.0.0.0' : '::')}:${localPort || 0}`;
    const where = { address: this.remote.text, port: this.request.remotePort };
    const error = systemError(
      code,
      'connect',
      isBound || this.failedAtOnce ? { ...where, from } : where,
      detail,
    );
    return isBound ? Object.assign(error, { localAddress, localPort }) : error;
  }

  stop(): void {
    this.stopped = true;
    this.clearTimer();
  }

  private get remote(): Resolved {
    return this.remotes[this.errors.length];
  }

  /** Takes the result of the lookup, and returns whether there is an address to try. */
  private accept(result: Resolved[] | Error, all: boolean): boolean {
    const { socket, name } = this;
    if (this.stopped) return false;
    if (!Array.isArray(result)) {
      socket.emit('lookup', result, undefined, undefined, name);
      socket.destroy(result);
      return false;
    }
    const found = all ? result : result.slice(0, 1);
    for (const { text, family } of found) if (!this.stopped) socket.emit('lookup', null, text, family, name);
    this.remotes = interleave(found);
    if (this.remotes.length > 1) socket.autoSelectFamilyAttemptedAddresses = [];
    return !this.stopped;
  }

  /** Connects to the next address. `soon` decides whether the attempt's events are emitted now or later. */
  private attempt(host: Host, endpoint: Endpoint, soon = (task: () => void): void => task()): void {
    const { socket, remote, request } = this;
    const { text, family } = remote;
    if (this.blockList?.check(text, `ipv${family}`)) {
      const error = codedError('ERR_IP_BLOCKED', `IP(${text}) is blocked by the socket's blockList`);
      if (this.remotes.length > 1)
        socket.emit('connectionAttemptFailed', text, request.remotePort, family, error);
      else soon(() => socket.emit('connectionAttempt', text, request.remotePort, family));
      soon(() => this.moveOn(host, endpoint, error));
      return;
    }
    // As on Linux, the unspecified address means this host.
    const loopback =
      isUnspecified(remote.address) && resolveLiteral(isV4(remote.address) ? '127.0.0.1' : '::1');
    host.connect(endpoint, request, loopback || remote, this.errors.length + 1 === this.remotes.length);
    this.failedAtOnce = endpoint.connectFailure !== undefined;
    if (endpoint.connectFailure?.local) return;
    if (this.remotes.length > 1)
      socket.autoSelectFamilyAttemptedAddresses.push(`${text}:${request.remotePort}`);
    if (this.errors.length + 1 < this.remotes.length)
      this.timer = new IdleTimer(
        this.context.clock,
        () => host.scheduler,
        this.attemptTimeout,
        () => this.onTimeout(host, endpoint),
      );
    soon(() => this.stopped || socket.emit('connectionAttempt', text, request.remotePort, family));
  }

  private onTimeout(host: Host, endpoint: Endpoint): void {
    this.timer = undefined;
    // The attempt has already ended, and the socket is about to be told how.
    if (endpoint.connection || endpoint.connectFailure || endpoint.failure) return;
    endpoint.activeOpen?.cancel();
    this.socket.emit(
      'connectionAttemptTimeout',
      this.remote.text,
      this.request.remotePort,
      this.remote.family,
    );
    this.moveOn(host, endpoint, this.errorFor({ code: 'ETIMEDOUT' }));
  }

  /** Tries the next address after a failure, or destroys the socket if none is left. */
  private moveOn(host: Host, endpoint: Endpoint, error: Error, mayHaveDelivered = false): void {
    const { errors, remotes } = this;
    if (this.stopped) return;
    this.clearTimer();
    if (errors.push(error) < remotes.length) this.attempt(host, endpoint);
    else if (remotes.length === 1) this.socket.destroy(error);
    else {
      const aggregate = new AggregateError(errors, errors.map(({ message }) => message).join('; '));
      // node:net reports the code of the first error. If the last address may have received the request, its code is
      // used instead, since an earlier refusal would suggest that a retry is safe.
      const { code }: NodeJS.ErrnoException = mayHaveDelivered ? error : errors[0];
      this.socket.destroy(Object.assign(aggregate, { code }));
    }
  }

  private clearTimer(): void {
    this.timer?.stop();
    this.timer = undefined;
  }
}
