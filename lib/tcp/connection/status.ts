import type { Parts } from './parts';

/** A snapshot of a connection's variables. All but the last two are those of `socket.info()`. */
export interface ConnectionStatus {
  readonly mss: number;
  readonly rtt: number;
  readonly rttVariance: number;
  readonly rto: number;
  readonly sendWindow: number;
  readonly receiveWindow: number;
  readonly congestionWindow: number;
  readonly congestionControl: string;
  readonly retransmits: number;
  readonly ecn: boolean;
  readonly acknowledgedBytes: number;
  readonly finAcked: boolean;
}

export function statusOf({ headers, sender, receiver }: Parts): ConnectionStatus {
  const { rtt, congestion } = sender;
  const { mss } = sender.pathMss;
  return {
    mss,
    rtt: rtt.hasSample ? rtt.srtt : 0,
    rttVariance: rtt.hasSample ? rtt.rttvar : 0,
    rto: rtt.rto,
    sendWindow: sender.sndWnd,
    receiveWindow: Math.max(0, receiver.window.edge - receiver.rcvNxt),
    congestionWindow: Math.floor(congestion.cwnd) * mss,
    congestionControl: congestion.name,
    retransmits: sender.retransmits,
    ecn: headers.ecn?.setup.maySetEct === true,
    acknowledgedBytes: sender.sndUna,
    finAcked: sender.finAcked,
  };
}
