// This folder has the wire formats, and knows nothing of connections. Start here, with the fixed TCP header (RFC 9293
// 3.1), and go on to options.ts. C++ parses and builds the stack's own packets, so packet.ts is only for code that
// handles whole IP packets, such as a simulated network.

export const enum Flag {
  Fin = 1,
  Syn = 2,
  Rst = 4,
  Psh = 8,
  Ack = 16,
  Ece = 64,
  Cwr = 128,
}

/** The codepoints of the IP header's ECN field (RFC 3168 5). */
export const enum EcnField {
  NotEct,
  Ect1,
  Ect0,
  Ce,
}

export const HEADER_BYTES = 20;
export const CHECKSUM_AT = 16;
/** The option bytes that Data Offset can cover. */
export const ORDINARY_OPTION_BYTES = 40;
export const MAX_WINDOW_FIELD = 0xffff;

export const NO_BYTES: Buffer = Buffer.alloc(0);

export function alignToWord(bytes: number): number {
  return (bytes + 3) & ~3;
}
