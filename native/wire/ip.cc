#include "wire/ip.h"

#include "wire/checksum.h"

namespace widetcp {
namespace {

constexpr uint16_t kDontFragment = 0x4000;
constexpr uint16_t kFragmentBits = 0x3fff;

// Linux writes a length of zero in a merged packet that is too long for the field (BIG TCP).
size_t lengthOf(Bytes packet, size_t fieldAt, size_t uncounted) {
  const size_t field = load16(&packet[fieldAt]);
  return field == 0 && packet.size() > uncounted + UINT16_MAX ? packet.size() : uncounted + field;
}

std::optional<int> parseV4(Bytes bytes, IpPacket& packet) {
  const size_t headerLength = (bytes[0] & 0xf) * 4;
  const size_t totalLength = lengthOf(bytes, 2, 0);
  if (headerLength < kV4HeaderBytes || totalLength < headerLength) return Counter::BadIpHeader;
  if (totalLength > bytes.size()) return Counter::Truncated;
  if (sum(bytes.first(headerLength)) != 0xffff) return Counter::BadIpHeader;
  if ((load16(&bytes[6]) & kFragmentBits) != 0) return Counter::Fragment;
  packet = {Address::v4(load32(&bytes[12])), Address::v4(load32(&bytes[16])), bytes[9],
            bytes.first(headerLength), bytes.subspan(headerLength, totalLength - headerLength)};
  return std::nullopt;
}

std::optional<int> parseV6(Bytes bytes, IpPacket& packet) {
  const size_t totalLength = lengthOf(bytes, 4, kV6HeaderBytes);
  if (totalLength > bytes.size()) return Counter::Truncated;
  uint8_t next = bytes[6];
  size_t at = kV6HeaderBytes;
  while (next == kHopByHop || next == kRouting || next == kDestinationOptions) {
    if (at + 8 > totalLength) return Counter::BadIpHeader;
    next = bytes[at];
    at += 8 + 8 * size_t{bytes[at + 1]};
  }
  if (at > totalLength) return Counter::BadIpHeader;
  if (next == kFragment) return Counter::Fragment;
  packet = {Address::v6(&bytes[8]), Address::v6(&bytes[24]), next, bytes.first(at),
            bytes.subspan(at, totalLength - at)};
  // A mapped address would let an IPv6 packet pass for one of an IPv4 flow.
  if (packet.source.isV4() || packet.destination.isV4()) return Counter::BadAddress;
  return std::nullopt;
}

}  // namespace

std::optional<int> parseIp(Bytes bytes, IpPacket& packet) {
  if (bytes.size() < kV4HeaderBytes) return Counter::Truncated;
  if (bytes[0] >> 4 == 4) return parseV4(bytes, packet);
  if (bytes[0] >> 4 == 6) return parseV6(bytes, packet);
  return Counter::BadIpHeader;
}

uint8_t hopLimitOf(Bytes header) { return header[header[0] >> 4 == 4 ? 8 : 7]; }

bool hasDontFragment(Bytes header) {
  return header[0] >> 4 == 4 && (load16(&header[6]) & kDontFragment) != 0;
}

uint8_t typeOfServiceOf(Bytes header) {
  return header[0] >> 4 == 4 ? header[1] : static_cast<uint8_t>(load16(header.data()) >> 4);
}

size_t buildIpHeader(uint8_t* at, const Address& source, const Address& destination, uint8_t protocol,
                     size_t length, uint8_t typeOfService, uint8_t hopLimit) {
  // A merged packet may be too long for the length field, which is then zero.
  const auto field = [](size_t value) { return value > UINT16_MAX ? 0 : value; };
  if (!source.isV4()) {
    store32(at, 6U << 28 | uint32_t{typeOfService} << 20);
    store16(at + 4, field(length));
    at[6] = protocol;
    at[7] = hopLimit;
    source.storeV6(at + 8);
    destination.storeV6(at + 24);
    return kV6HeaderBytes;
  }
  store16(at, 0x4500U | typeOfService);
  store16(at + 2, field(kV4HeaderBytes + length));
  store32(at + 4, kDontFragment);
  at[8] = hopLimit;
  at[9] = protocol;
  store16(at + 10, 0);
  store32(at + 12, source.words[3]);
  store32(at + 16, destination.words[3]);
  store16(at + 10, sum({at, kV4HeaderBytes}) ^ 0xffff);
  return kV4HeaderBytes;
}

}  // namespace widetcp
