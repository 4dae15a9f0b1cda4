#include "wire/icmp.h"

#include "wire/checksum.h"

namespace widetcp {
namespace {

constexpr size_t kIcmpHeaderBytes = 8;

}  // namespace

bool hasValidIcmpChecksum(const IpPacket& packet) {
  const uint32_t pseudoHeader =
      packet.source.isV4()
          ? 0
          : pseudoHeaderSum({packet.destination, packet.source}, packet.payload.size(), kProtocolIcmpV6);
  return fold(pseudoHeader + sum(packet.payload)) == 0xffff;
}

std::optional<IcmpError> parseIcmpError(Bytes message, bool v4) {
  const size_t shortestIpHeader = v4 ? kV4HeaderBytes : kV6HeaderBytes;
  if (message.size() < kIcmpHeaderBytes + shortestIpHeader || !isIcmpError(message[0], v4))
    return std::nullopt;
  // The quoted packet may be truncated, so its lengths and checksums cannot be checked.
  const Bytes quote = message.subspan(kIcmpHeaderBytes);
  const size_t tcpAt = v4 ? (quote[0] & 0xf) * 4 : shortestIpHeader;
  if (quote[0] >> 4 != (v4 ? 4 : 6) || quote[v4 ? 9 : 6] != kProtocolTcp || tcpAt < shortestIpHeader ||
      tcpAt + kQuotedTcpBytes > quote.size()) {
    return std::nullopt;
  }
  const Address local = v4 ? Address::v4(load32(&quote[12])) : Address::v6(&quote[8]);
  const Address remote = v4 ? Address::v4(load32(&quote[16])) : Address::v6(&quote[24]);
  if (remote.isV4() != v4) return std::nullopt;
  const uint32_t mtu = v4 ? load16(&message[6]) : load32(&message[4]);
  return IcmpError{
      {local, remote, load32(&quote[tcpAt])}, load32(&quote[tcpAt + 4]), message[0], message[1], mtu};
}

}  // namespace widetcp
