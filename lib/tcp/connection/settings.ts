import type { Address } from '../../packet/address';
import type { Codepoint } from '../../packet/options';
import type { CongestionControl } from '../congestion/congestion-control';
import type { Extension } from '../extension/negotiation';

/** What one `connect`, or one server, asked for. */
export interface Settings {
  readonly timestamps: boolean;
  readonly sack: boolean;
  readonly windowScale: boolean;
  readonly congestionControl: new () => CongestionControl;
  /** The schemes come last, by preference. */
  readonly extensions: readonly Extension[];
  /** The codepoints that the application may not send. */
  readonly reserved: ReadonlySet<Codepoint>;
  readonly requireOptionSpace: boolean;
  /** R2 of RFC 9293 3.8.3 in milliseconds, if the application set it. */
  readonly userTimeout: number | undefined;
}

export interface Limits {
  /** Open connections and handshakes. */
  connections: number;
  /** Handshakes that peers have begun and not finished, over all servers. */
  pendingHandshakes: number;
  /** Per server: connections that started from a SYN alone, and whose handshake has not ended. */
  earlyConnections: number;
  timeWait: number;
  /** Remote hosts that extensions remember something about. */
  peers: number;
  /** Per connection: written bytes that the peer has not acknowledged. */
  sendBufferBytes: number;
  /** Per connection: the largest receive window. */
  receiveBufferBytes: number;
  /** Per connection and second: ACKs sent in answer to unacceptable segments (RFC 5961 7). */
  challengeAcks: number;
}

export const DEFAULT_LIMITS: Readonly<Limits> = {
  connections: 1 << 20,
  pendingHandshakes: 1 << 14,
  earlyConnections: 1 << 10,
  timeWait: 1 << 18,
  peers: 1 << 12,
  sendBufferBytes: 64 << 20,
  receiveBufferBytes: 64 << 20,
  challengeAcks: 20,
};

/** Why a connection ended badly. */
export interface Failure {
  readonly code: string;
  readonly detail?: string;
  /** Set on a failure to connect, if the server may have acted on data in the SYN all the same. */
  readonly mayHaveDelivered?: boolean;
  /** Set if the fault lies with our own address or port. */
  readonly local?: { readonly address: Address; readonly port: number };
}
