// Collects whole IP packets for TypeScript: the capture file's, and the custom link's output.
#pragma once

#include <vector>

#include "wire/ip.h"
#include "wire/tcp.h"

namespace widetcp {

class Tap {
 public:
  bool inbound = false;
  bool outbound = false;

  // A packet that is not TCP, or was refused before its TCP header.
  void addUnparsed(Bytes packet);
  void addIcmp(const IpPacket& packet);
  // A `verified` segment gets the checksum that it would have on a wire, whatever the link's rule.
  void addInbound(const InboundSegment& segment, bool verified);
  void addOutbound(const OutboundSegment& segment);

  Bytes records() const { return records_; }
  void clear() { records_.clear(); }

 private:
  void append(Bytes bytes) { records_.insert(records_.end(), bytes.begin(), bytes.end()); }
  void addReceived(const IpPacket& packet);
  void beginRecord(size_t length, uint32_t direction);
  void repairChecksum(const Path& path, size_t tcpLength);

  std::vector<uint8_t> records_;
};

}  // namespace widetcp
