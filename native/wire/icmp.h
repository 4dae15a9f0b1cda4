// This file parses the ICMP and ICMPv6 errors that quote a TCP segment.
#pragma once

#include "wire/ip.h"

namespace widetcp {

// An ICMP error is sure to quote only this much of a segment, which covers the ports and the sequence number.
constexpr size_t kQuotedTcpBytes = 8;

struct IcmpError {
  // The path and sequence number are those of the quoted segment, which we sent.
  Path path;
  uint32_t seq;
  uint8_t type;
  uint8_t code;
  uint32_t mtu;
};

// Returns true for Destination Unreachable, Packet Too Big, Time Exceeded and Parameter Problem. TCP must
// ignore Source Quench (RFC 9293 3.9.2.2).
inline bool isIcmpError(uint8_t type, bool v4) {
  return v4 ? type == 3 || type == 11 || type == 12 : type >= 1 && type <= 4;
}

bool hasValidIcmpChecksum(const IpPacket& packet);

std::optional<IcmpError> parseIcmpError(Bytes message, bool v4);

}  // namespace widetcp
