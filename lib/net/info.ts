import type { OptionSpace } from '../extensions/settings';
import type { TcpAoInfo } from '../extensions/tcp-ao';
import { whyNoOffload } from '../link/offload';
import { formatAddress } from '../packet/address';
import { Connection } from '../tcp/connection/connection';
import type { Endpoint } from '../tcp/connection/endpoint';
import type { Flow, State } from '../tcp/flows/flow';

/** Sizes are in bytes and times in milliseconds. Before the handshake ends, the numbers are zero. */
export interface SocketInfo {
  state: State;
  /** The largest segment, options included and the fixed header not. */
  mss: number;
  /** The smoothed round-trip time. */
  rtt: number;
  rttVariance: number;
  rto: number;
  sendWindow: number;
  receiveWindow: number;
  congestionWindow: number;
  congestionControl: string | null;
  retransmits: number;
  timestamps: boolean;
  sack: boolean;
  /** Whether ECN was agreed, so that new data is sent as ECN-capable. */
  ecn: boolean;
  /** The shift counts, or null without window scaling. */
  windowScale: { send: number; receive: number } | null;
  optionSpace: OptionSpace | null;
  /** The bytes of application options that one segment can hold, their kinds and lengths included. */
  optionRoom: number;
  /** Whether the server accepted the connection from a SYN cookie, and so has no `peerSynOptions`. */
  synCookie: boolean;
  /** The extensions that are on, by the names of their settings. The scheme is among them. */
  extensions: string[];
  /** The bytes of data that the SYN and the SYN/ACK delivered. */
  earlyBytes: number;
  /** Whether the connection was opened by the peer's SYN alone, and the peer has yet to acknowledge ours. */
  halfSynchronized: boolean;
  /** Whether bulk data now leaves many segments at a time, for the kernel or the network card to cut up. */
  offload: boolean;
  /** Why `offload` is false, and what would allow it. Null if it is true. */
  offloadReason: string | null;
  /** For each thing that was asked for and is off, the reason. */
  declined: Record<string, string>;
  /** The keys of a connection that uses TCP-AO, without their secrets. */
  tcpAo?: TcpAoInfo;
}

const UNCONNECTED = {
  mss: 0,
  rtt: 0,
  rttVariance: 0,
  rto: 0,
  sendWindow: 0,
  receiveWindow: 0,
  congestionWindow: 0,
  congestionControl: null,
  retransmits: 0,
  timestamps: false,
  sack: false,
  ecn: false,
  windowScale: null,
  optionSpace: null,
  optionRoom: 0,
  synCookie: false,
  earlyBytes: 0,
  halfSynchronized: false,
  offload: false,
  offloadReason: 'the socket is not connected',
};

export interface ConnectionInfo extends SocketInfo {
  localAddress: string;
  localPort: number;
  remoteAddress: string;
  remotePort: number;
}

/** Describes each of `flows` that is a connection or a handshake when its turn comes. */
export function* describeAll(flows: readonly Flow[]): Generator<ConnectionInfo, void, undefined> {
  for (const flow of flows) {
    const { state, path } = flow;
    if (flow.slot < 0 || state === 'TIME-WAIT') continue;
    yield {
      localAddress: formatAddress(path.local, path.scope),
      localPort: path.localPort,
      remoteAddress: formatAddress(path.remote, path.scope),
      remotePort: path.remotePort,
      ...(flow instanceof Connection
        ? describe(flow.endpoint)
        : { state, ...UNCONNECTED, extensions: [], declined: {} }),
    };
  }
}

export function describe({ connection, activeOpen, optionRoom }: Endpoint): SocketInfo {
  const state = activeOpen?.handshake?.state ?? connection?.state ?? 'CLOSED';
  if (!connection) return { state, ...UNCONNECTED, extensions: [], declined: {} };
  const { agreement, optionSpace } = connection;
  const { acknowledgedBytes, finAcked, ...variables } = connection.status();
  const { sndShift, rcvShift } = agreement;
  const agreed = {
    timestamps: connection.timestamps?.isStandard === true,
    sack: agreement.sack,
    windowScale:
      sndShift === undefined || rcvShift === undefined ? null : { send: sndShift, receive: rcvShift },
  };
  // Inner Space can be left in mid-connection.
  const abandonedScheme = optionSpace ? undefined : agreement.scheme?.name;
  const declined = { ...agreement.declined };
  for (const name of ['timestamps', 'sack', 'windowScale'] as const) {
    if (agreement.settings[name] && !agreed[name]) declined[name] = "the peer's SYN did not have the option";
  }
  if (declined.timestamps && connection.timestamps) declined.timestamps = 'an extension does their work';
  if (agreement.settings.ecn && !variables.ecn) declined.ecn = 'not every SYN of the handshake offered it';
  const { host, path } = connection;
  const offloadReason = host.engine.writer.signerOf(path)
    ? 'each segment has a signature of its own'
    : whyNoOffload(host.link.offloadFor(path));
  return {
    state,
    ...variables,
    ...agreed,
    optionSpace: (optionSpace as OptionSpace | undefined) ?? null,
    optionRoom,
    synCookie: agreement.synCookie,
    extensions: agreement.extensions.filter((name) => !declined[name] && name !== abandonedScheme),
    earlyBytes: agreement.earlyBytes,
    halfSynchronized: connection.isHalfSynchronized,
    offload: offloadReason === null,
    offloadReason,
    declined,
    ...Object.assign({}, ...agreement.sessions.map((session) => session.info?.())),
  };
}
