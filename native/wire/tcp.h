// The fixed TCP header (RFC 9293 3.1), and segments on their way between a link and the fast path.
#pragma once

#include <sys/uio.h>

#include <array>

#include "wire/path.h"

namespace widetcp {

constexpr size_t kTcpHeaderBytes = 20;
constexpr size_t kChecksumAt = 16;

enum TcpFlag : uint8_t { kFin = 1, kSyn = 2, kRst = 4, kPsh = 8, kAck = 16, kUrg = 32 };

struct TcpHeader {
  uint32_t seq;
  uint32_t ack;
  size_t dataOffset;  // In bytes.
  uint8_t flags;
  uint16_t window;

  static TcpHeader read(const uint8_t* at) {
    return {load32(at + 4), load32(at + 8), static_cast<size_t>(at[12] >> 4) * 4, at[13], load16(at + 14)};
  }

  // Leaves the checksum zero.
  void write(uint8_t* at, const Path& path) const {
    store32(at, path.ports);
    store32(at + 4, seq);
    store32(at + 8, ack);
    at[12] = static_cast<uint8_t>(dataOffset / 4 << 4);
    at[13] = flags;
    store16(at + 14, window);
    store32(at + kChecksumAt, 0);
  }
};

// What a link allows in the checksum field, besides the checksum of RFC 9293.
enum class ChecksumRule {
  kStandard,
  // The pseudo-header sum alone: the local kernel left the rest to an offload, or merged verified packets.
  kOffloaded,
  // A pseudo-header with zero addresses, which survives a NAT that sees only the UDP header. We send this.
  kAddressless,
  // Anything, since the kernel has verified the segment or will finish it. We send the pseudo-header sum.
  kKernel,
};

struct InboundSegment {
  Path path;  // Without its ports, which are in `bytes`.
  Bytes bytes;
  Bytes ipHeader;  // Empty if the kernel kept it.
};

// How a link wants one command's segments.
struct Egress {
  // With kKernel, the link also takes many segments as one, and the kernel cuts them (GSO).
  ChecksumRule checksum = ChecksumRule::kStandard;
  // The destination and source of an Ethernet header, where the link needs one.
  std::array<uint8_t, 12> linkAddresses{};
  uint8_t typeOfService = 0;
};

// The bytes before each outbound header that a link may fill with its own.
constexpr size_t kLinkHeaderRoom = 64;

struct OutboundSegment {
  Path path;
  Egress egress;
  // The header, and then the payload. Those of neighbouring segments are adjacent.
  std::span<iovec> parts;
  size_t length;
  // The payload of each segment, if the kernel is to cut this one. Else zero.
  size_t gsoSize;
};

}  // namespace widetcp
