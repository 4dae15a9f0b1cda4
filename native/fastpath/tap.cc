#include "fastpath/tap.h"

#include "wire/checksum.h"

namespace widetcp {

void Tap::addUnparsed(Bytes packet) {
  if (!inbound) return;
  beginRecord(packet.size(), 0);
  append(packet);
}

void Tap::addIcmp(const IpPacket& packet) {
  if (inbound) addReceived(packet);
}

void Tap::addInbound(const InboundSegment& segment, bool verified) {
  if (!inbound) return;
  addReceived({segment.path.remote, segment.path.local, kProtocolTcp, segment.ipHeader, segment.bytes},
              segment.typeOfService);
  if (verified) repairChecksum(segment.path, segment.bytes.size());
}

void Tap::addReceived(const IpPacket& packet, uint8_t typeOfService) {
  uint8_t built[kMaxIpHeaderBytes];
  Bytes header = packet.header;
  if (header.empty()) {
    header = {built, buildIpHeader(built, packet.source, packet.destination, packet.protocol,
                                   packet.payload.size(), typeOfService)};
  }
  beginRecord(header.size() + packet.payload.size(), 0);
  append(header);
  append(packet.payload);
}

void Tap::addOutbound(const OutboundSegment& segment) {
  if (!outbound) return;
  uint8_t ipHeader[kMaxIpHeaderBytes];
  const size_t ipLength = buildIpHeader(ipHeader, segment.path.local, segment.path.remote, kProtocolTcp,
                                        segment.length, segment.egress.typeOfService);
  beginRecord(ipLength + segment.length, TapRecord::Outbound);
  append({ipHeader, ipLength});
  for (const iovec& part : segment.parts) append({static_cast<const uint8_t*>(part.iov_base), part.iov_len});
  if (segment.egress.checksum != ChecksumRule::kStandard) repairChecksum(segment.path, segment.length);
}

void Tap::beginRecord(size_t length, uint32_t direction) {
  const size_t word = length | direction;
  for (int i = 0; i < TapRecord::HeaderBytes; i++) records_.push_back(static_cast<uint8_t>(word >> 8 * i));
}

void Tap::repairChecksum(const Path& path, size_t tcpLength) {
  uint8_t* tcp = &records_[records_.size() - tcpLength];
  store16(tcp + kChecksumAt, 0);
  store16(tcp + kChecksumAt, fold(pseudoHeaderSum(path, tcpLength) + sum({tcp, tcpLength})) ^ 0xffff);
}

}  // namespace widetcp
