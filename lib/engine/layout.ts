// The memory that TypeScript and C++ share. The build turns these enums into layout.h, so keep to what both languages
// can read. Rows are made of 32-bit words, and `Words` is a row's length.
//
// C++ reads a batch of packets and writes an event for each thing that TypeScript must handle. TypeScript answers with
// commands, each of which sends one or more segments. These terms are used on both sides:
//
// A run is a series of consecutive segments of one flow that C++ has merged into one event, much as GRO would. It is
// predicted if each segment passed header prediction, which means that it was just what the flow expected next.
//
// A mark records a segment inside a run that had application options: where its header lies, and where its data begins
// in the run. So the options still reach the application at the right byte.
//
// A trait is one of an event's flag bits, such as "is a run" or "has timestamps". `Flags` means the TCP header's own.
//
// A stamp is a timestamp that an extension carries in its own option, in place of the Timestamps option. RFC 1072's
// Echo is one, and its Echo Reply is the stamp's reply. C++ reads the two as TSval and TSecr.
//
// A tag is an option that has the same value on every segment of a connection, such as T/TCP's connection count. C++
// compares the value itself, so that the option does not prevent prediction. `CodepointTag` is unrelated.

export const enum Capacity {
  /** Packets in a batch. */
  BatchPackets = 64,
  /** A UDP packet may hold many segments, so this bounds a batch's events and marks. */
  BatchSegments = 128 * BatchPackets,
  /** Room for one received packet. The odd size keeps the slots off each other's cache sets. */
  SlotBytes = 65536 + 1600,
  CommandWords = 16384,
  CommandOptionBytes = 131072,
  ReservedCodepoints = 32,
  ScratchWords = BatchPackets,
  /** The longest run. malloc would give larger buffers back to the kernel, and their pages would fault in again. */
  RunBytes = 65536,
  /** Shorter payloads share one buffer per batch; longer ones each get their own. */
  SharedPayloadBytes = 4096,
  /**
   * While packets are this large, each is read into a buffer of `SlotBytes` that the application then gets. It is more
   * than half of that, which bounds the waste.
   */
  LargePayloadBytes = 34000,
}

/** A codepoint is a bare kind, or this flag with an ExID (RFC 6994). */
export const enum CodepointTag {
  Experimental = 0x10000,
}

/** The two ends of a flow. Flow keys, events and commands all begin with one. */
export const enum PathField {
  /** Four words, most significant first. IPv4 addresses are mapped (::ffff:a.b.c.d). */
  Local = 0,
  Remote = 4,
  /** Local port in the high half, remote port in the low half. */
  Ports = 8,
  /** The peer's UDP port on the UDP link, else zero. */
  UdpPort,
  /** The interface index of a path with a link-local IPv6 address, else zero. */
  Scope,
  Words,
}

export const enum ReserveFlag {
  /** Take the port even if the kernel still has it in TIME-WAIT. */
  PastTimeWait = 1,
  /** The port is for a server, which may take it over from one that has closed. */
  Listen = 2,
  /** That server shares the port with those of other stacks. */
  ReusePort = 4,
  /** The port was picked at random, so no other stack may have it yet. */
  Unused = 8,
}

/** Whether a stack has a server on a port, and whether other stacks may have one too. */
export const enum Listening {
  No,
  Alone,
  Shared,
}

/** What the other stacks on a port are doing. */
export const enum OtherStacks {
  None,
  Draining,
  Listening,
}

/** The reasons for which a link refuses a path, besides those that have an errno. */
export const enum LinkError {
  /** The link cannot obey the host's IPsec policy for the path. */
  Ipsec = 1000,
  /** A routing rule selects the path by its ports, and gives it a route that a raw socket cannot ask for. */
  RoutingRule,
  /** The file through which stacks share a port cannot be used. */
  Sharing,
}

/** The raw link's `offload` setting. */
export const enum OffloadSetting {
  Never,
  Auto,
  Always,
}

/** Whether a path's bulk data leaves as GSO frames, or else why not. */
export const enum Offload {
  InUse,
  TurnedOff,
  Unsupported,
  NoRoute,
  LocalPeer,
  NotEthernet,
  OtherInterface,
  Ipsec,
  Firewall,
  ConnectionTracking,
  RulesInvisible,
}

/** The packet link sees segments before NAT does, so one that is addressed to our port may be another host's. */
export const enum SegmentOwner {
  Us,
  Nat,
  /** The host forwards and tracks connections, and we may not read its table. */
  Unknown,
  /** Another stack on a shared port has a flow on the path. */
  OtherStack,
}

/** What TypeScript expects next on a flow, for header prediction. C++ only reads it. */
export const enum FlowField {
  /** `FlowMode` bits. */
  Mode,
  RcvNxt,
  RcvWnd,
  SndUna,
  SndNxt,
  /** The window field of the peer's last segment, unscaled. */
  PeerWindow,
  TsRecent,
  /** A `FramingFormat`, and the codepoint of the option that carries it. */
  Framing,
  FramingCodepoint,
  /**
   * If not zero, the codepoints of the stamp and its reply, whose values of four bytes stand in for TSval and TSecr.
   */
  StampCodepoint,
  StampReplyCodepoint,
  /** If not zero, the codepoint of the tag, which needs no attention when its four bytes are `TagValue`. */
  TagCodepoint,
  TagValue,
  Words,
}

export const enum FlowMode {
  Predict = 1,
  Timestamps = 2,
  /** Merge neighbouring data segments that were not predicted. Only SACK can report such a run. */
  Merge = 4,
  /** If the thread is terminated, the peer is sent a reset, at SndUna and at SndNxt. */
  OwesReset = 8,
}

/** How to find the end of the header. */
export const enum FramingFormat {
  DataOffset,
  Edo,
  LongOptions,
  /** Data Offset may be 0 to 4. */
  ExtendedSegments,
  /** Only TypeScript can find the end of a header that has an option whose kind is `FramingCodepoint`. */
  Opaque,
}

/** Why C++ stopped decoding frames. */
export const enum FrameStop {
  Incomplete,
  /** The last frame decoded has inner options. */
  Options,
  UnknownLen,
  Malformed,
  Count,
}

/** One segment, or one run of segments merged as if it were a single long one. */
export const enum EventField {
  /** The flow's slot, or -1. */
  Flow = PathField.Words,
  /** `EventTrait` bits. */
  Traits,
  Segments,
  Seq,
  Ack,
  Flags,
  Window,
  TsVal,
  TsEcr,
  /** Where the TCP header lies in the receive area, and its length by Data Offset, in bytes. */
  HeaderAt,
  DataOffset,
  /** Which of the batch's buffers holds the payload, and where. */
  PayloadBuffer,
  PayloadAt,
  PayloadLength,
  /** The run's first mark, or -1. */
  FirstMark,
  /** For a SYN, its IP header's time to live or hop limit. */
  HopLimit,
  Words,
}

export const enum EventTrait {
  Predicted = 1,
  Timestamps = 2,
  /** The segment has options besides timestamps and padding, left for TypeScript to read. */
  MoreOptions = 4,
  /** An ICMP error. Seq is the quoted segment's, Flags is the type and code, and Window the MTU. */
  Icmp = 8,
  /**
   * The event is a run, whose options and framing have been read. Unless also predicted, it has passed no other check.
   */
  Run = 16,
  /** Its Data Offset was 0 to 4, and `DataOffset` is what that stands for. */
  Extended = 32,
  /**
   * The host could not send a segment. Seq is the segment's, Flags is an errno or a `LinkError`, and Window is the MTU.
   * If Flags is zero, the cause of an earlier failure has gone.
   */
  SendFailure = 64,
  /** It is a SYN whose IPv4 header has the Don't Fragment flag. */
  DontFragment = 128,
  /** The segment, or one in the run, had more than a header and arrived with the CE codepoint (RFC 3168 5). */
  CongestionExperienced = 256,
}

/** A mark, which locates a segment inside a run that has application options. */
export const enum MarkField {
  /** Payload bytes of the run that come before this segment. */
  RunOffset,
  HeaderAt,
  DataOffset,
  HeaderLength,
  /** The run's next mark, or -1. */
  Next,
  Words,
}

/** A command to send a range of bytes as segments that share one header. Its `PieceField` rows follow it. */
export const enum CommandField {
  Seq = PathField.Words,
  Ack,
  Flags,
  Window,
  /** Where the header's options lie in the option area. */
  OptionsAt,
  OptionsLength,
  /** The value of the Data Offset field, in words. */
  DataOffset,
  /** Where in the header each segment's own 16-bit length goes, or zero. */
  LengthFieldAt,
  /** Payload bytes per segment. */
  SegmentSize,
  /** For the IP header. */
  TypeOfService,
  Pieces,
  Words,
}

/** A command's `Flags` may have these beside the TCP header's own. */
export const enum CommandFlag {
  Retransmission = 0x100,
}

/** One piece of a command's payload, which lies in a send block. */
export const enum PieceField {
  /** A block's id, or -1 for the first of the borrowed buffers that `transmit` is given, -2 for the next, and so on. */
  Block,
  At,
  Length,
  Words,
}

/** Indexes into a Float64Array. */
export const enum Counter {
  /** The number of events in the latest batch. The other counters only grow. */
  Events,
  SegmentsIn,
  SegmentsOut,
  SegmentsPredicted,
  Truncated,
  BadIpHeader,
  NotTcp,
  Fragment,
  BadAddress,
  BadChecksum,
  BadDataOffset,
  SendQueueFull,
  SendFailed,
  NeighbourUnresolved,
  IpsecPolicy,
  Count,
}

/** A tapped packet is preceded by a little-endian word: its length, and this bit if we sent it. */
export const enum TapRecord {
  Outbound = 0x1000000,
  HeaderBytes = 4,
}
