// ICMP and ICMPv6 errors that quote a TCP segment.
#pragma once

#include "wire/ip.h"

namespace widetcp {

// The ports and the sequence number: all that an ICMP error is sure to quote.
constexpr size_t kQuotedTcpBytes = 8;

struct IcmpError {
  Path path;  // Of the quoted segment, which we sent.
  uint32_t seq;
  uint8_t type;
  uint8_t code;
  uint32_t mtu;
};

// Unreachable, too big, time exceeded or parameter problem. Source Quench is not one (RFC 9293 3.9.2.2).
inline bool isIcmpError(uint8_t type, bool v4) {
  return v4 ? type == 3 || type == 11 || type == 12 : type >= 1 && type <= 4;
}

bool icmpChecksumHolds(const IpPacket& packet);

std::optional<IcmpError> parseIcmpError(Bytes message, bool v4);

}  // namespace widetcp
