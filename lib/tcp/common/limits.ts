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

/** The least that either buffer may be limited to. */
export const MIN_BUFFER_BYTES = 2048;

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
