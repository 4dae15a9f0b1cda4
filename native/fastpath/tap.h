// The Tap copies whole IP packets for TypeScript, which writes them to a capture file or sends them on a
// custom link.
#pragma once

#include <vector>

#include "wire/ip.h"
#include "wire/tcp.h"

namespace widetcp {

class Tap {
 public:
  bool inbound = false;
  bool outbound = false;

  // Captures a packet that is not TCP, or that was dropped before its TCP header was read.
  void addUnparsed(Bytes packet);
  void addIcmp(const IpPacket& packet);
  // A `verified` segment is captured with a standard checksum, whatever the link's ChecksumRule, so that
  // capture tools do not report it as corrupt.
  void addInbound(const InboundSegment& segment, bool verified);
  void addOutbound(const OutboundSegment& segment);

  Bytes records() const { return records_; }
  void clear() { records_.clear(); }

 private:
  void append(Bytes bytes) { records_.insert(records_.end(), bytes.begin(), bytes.end()); }
  void addReceived(const IpPacket& packet, uint8_t typeOfService = 0);
  void beginRecord(size_t length, uint32_t direction);
  void repairChecksum(const Path& path, size_t tcpLength);

  std::vector<uint8_t> records_;
};

}  // namespace widetcp
