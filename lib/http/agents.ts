import { createHash, randomBytes } from 'node:crypto';
import * as http from 'node:http';
import * as https from 'node:https';
import type { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import type { ConnectOptions } from '../net/arguments';
import { CONNECTION_SETTINGS } from '../net/connection-options';
import type { ApplicationOption } from '../packet/application-options';
import { connectSecurely, stackOf, type TlsConnectOptions, type TransportOptions } from './connect';
import { bindToStart } from './message-binding';
import { watchMessages } from './message-options';

declare module 'http' {
  interface ClientRequestArgs {
    /** Options to bind to the request's first byte. It needs an agent of widetcp/http. */
    tcpOptions?: readonly ApplicationOption[];
  }
}

export type AgentOptions = Omit<http.AgentOptions, keyof TransportOptions> & TransportOptions;
export type HttpsAgentOptions = Omit<https.AgentOptions, keyof TransportOptions> & TransportOptions;

const POOL_SALT = randomBytes(16);

/**
 * Returns a suffix for the name of the agent's pool. A request may bring settings of its own, such as a token in its
 * SYN, and must not reuse a socket that was opened with others.
 */
function poolOf(options: object = {}): string {
  const settings = JSON.stringify(CONNECTION_SETTINGS.map((name) => Reflect.get(options, name)));
  // The name shows in `agent.sockets` and in Node's debug log, so it must not spell out a key.
  const hasKey = Reflect.get(options, 'md5Key') ?? Reflect.get(options, 'tcpAo');
  return hasKey ? createHash('sha256').update(POOL_SALT).update(settings).digest('base64') : settings;
}

/** node:http gives each request to its agent through this method, which its types leave out. */
function addRequest(
  this: http.Agent,
  request: http.ClientRequest,
  options: http.ClientRequestArgs,
  ...rest: unknown[]
): void {
  const { tcpOptions } = options;
  if (tcpOptions !== undefined) bindToStart(request, tcpOptions);
  request.once('socket', watchMessages);
  Reflect.apply(Reflect.get(http.Agent.prototype, 'addRequest'), this, [request, options, ...rest]);
}

/** An `http.Agent` whose connections are widetcp's. */
export class Agent extends http.Agent {
  constructor(options: AgentOptions = {}) {
    super(options as http.AgentOptions);
    stackOf(options);
  }

  override getName(options?: object): string {
    return super.getName(options) + poolOf(options);
  }

  override createConnection(options: object): Duplex {
    return stackOf(options).connect(options as ConnectOptions);
  }
}

/** An `https.Agent` whose connections are widetcp's. */
export class HttpsAgent extends https.Agent {
  constructor(options: HttpsAgentOptions = {}) {
    super(options as https.AgentOptions);
    stackOf(options);
  }

  override getName(options?: object): string {
    return super.getName(options) + poolOf(options);
  }

  override createConnection(options: object): Duplex {
    // https.Agent's own method keeps the cache of TLS sessions, and takes a socket to run over.
    return connectSecurely(
      options as TlsConnectOptions,
      (settings) => super.createConnection(settings) as TLSSocket,
    );
  }
}

for (const { prototype } of [Agent, HttpsAgent]) Object.assign(prototype, { addRequest });
