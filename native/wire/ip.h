// This file parses and builds IPv4 and IPv6 headers.
#pragma once

#include <optional>

#include "wire/path.h"

namespace widetcp {

constexpr uint8_t kProtocolIcmp = 1;
constexpr uint8_t kProtocolTcp = 6;
constexpr uint8_t kProtocolIcmpV6 = 58;
constexpr uint8_t kUsualHopLimit = 64;
// The ECN field is the two low bits of the type of service, and CE has both set (RFC 3168 5).
constexpr uint8_t kEcnField = 3;
constexpr size_t kV4HeaderBytes = 20;
constexpr size_t kV6HeaderBytes = 40;
constexpr size_t kMaxIpHeaderBytes = kV6HeaderBytes;

enum NextHeader : uint8_t { kHopByHop = 0, kRouting = 43, kFragment = 44, kDestinationOptions = 60 };

inline size_t ipHeaderLength(const Address& address) {
  return address.isV4() ? kV4HeaderBytes : kV6HeaderBytes;
}

struct IpPacket {
  Address source;
  Address destination;
  uint8_t protocol = 0;
  Bytes header;
  Bytes payload;
};

// Fills in `packet` and returns nothing, or returns the Counter that names the reason to drop it. Bytes past
// the length in the IP header are link padding, and are left out.
std::optional<int> parseIp(Bytes bytes, IpPacket& packet);

// These three take a header that `parseIp` has accepted.
uint8_t hopLimitOf(Bytes header);
bool hasDontFragment(Bytes header);
uint8_t typeOfServiceOf(Bytes header);

// Writes the header for `length` bytes of `protocol`, and returns its length.
size_t buildIpHeader(uint8_t* at, const Address& source, const Address& destination, uint8_t protocol,
                     size_t length, uint8_t typeOfService = 0, uint8_t hopLimit = kUsualHopLimit);

}  // namespace widetcp
