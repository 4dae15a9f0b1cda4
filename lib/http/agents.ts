import * as http from 'node:http';
import * as https from 'node:https';
import type { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import type { ConnectOptions } from '../net/arguments';
import { CONNECTION_SETTINGS } from '../net/connection-options';
import { connectSecurely, stackOf, type TlsConnectOptions, type TransportOptions } from './connect';

export type AgentOptions = Omit<http.AgentOptions, keyof TransportOptions> & TransportOptions;
export type HttpsAgentOptions = Omit<https.AgentOptions, keyof TransportOptions> & TransportOptions;

/**
 * Returns a suffix for the name of the agent's pool. A request may bring settings of its own, such as a token in its
 * SYN, and must not reuse a socket that was opened with others.
 */
function poolOf(options: object = {}): string {
  return JSON.stringify(CONNECTION_SETTINGS.map((name) => Reflect.get(options, name)));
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
