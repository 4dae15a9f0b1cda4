// wire/ reads and writes packet formats: IP, ICMP, the TCP header and its options, checksums, and the drafts'
// ways to extend the option space. It keeps no state and does no I/O. Every input may come from the network,
// so lengths are checked before they are used.
//
// Start with this file, which has the fixed TCP header (RFC 9293 3.1) and the segments that pass between a
// link and the fast path. Then read options.h, which finds where an extended header ends.
#pragma once

#include <sys/uio.h>

#include <array>
#include <bit>

#include "wire/path.h"

namespace widetcp {

constexpr size_t kTcpHeaderBytes = 20;
constexpr size_t kChecksumAt = 16;

enum TcpFlag : uint8_t {
  kFin = 1,
  kSyn = 2,
  kRst = 4,
  kPsh = 8,
  kAck = 16,
  kUrg = 32,
  kEce = 64,
  kCwr = 128
};

struct TcpHeader {
  uint32_t seq;
  uint32_t ack;
  // Data Offset is held in bytes here, although the wire has it in 32-bit words.
  size_t dataOffset;
  uint8_t flags;
  uint16_t window;

  static TcpHeader read(const uint8_t* at) {
    return {load32(at + 4), load32(at + 8), static_cast<size_t>(at[12] >> 4) * 4, at[13], load16(at + 14)};
  }

  // Writes the header with a zero checksum, which the caller fills in once it has summed the segment.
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

// A ChecksumRule says what a link accepts in the checksum field besides the checksum of RFC 9293, and what it
// sends there.
enum class ChecksumRule {
  kStandard,
  // The field may hold only the pseudo-header sum. The local kernel does that when it leaves the rest to an
  // offload, or has coalesced verified segments.
  kPartial,
  // The pseudo-header may have zero addresses, so that the checksum survives a NAT that rewrites only the IP
  // and UDP headers. We send this form.
  kZeroAddresses,
  // The field may hold anything, because the kernel has verified the segment. We send only the pseudo-header
  // sum, and the kernel completes it.
  kKernel,
};

// Returns `Path::ports` for a segment that has arrived, and has at least its two ports.
inline uint32_t portsOfInbound(Bytes segment) { return std::rotl(load32(segment.data()), 16); }

struct InboundSegment {
  // The link may leave the path's TCP ports zero, as Ingress reads them from `bytes`.
  Path path;
  Bytes bytes;
  // The IP header is empty if the socket does not deliver it.
  Bytes ipHeader;
  // The link then sets this, if it is told. Zero means that it is not known.
  uint8_t hopLimit = 0;
  // The link sets this too if there is no IP header. Only its ECN field is used.
  uint8_t typeOfService = 0;
};

// A SendRequest describes one command's segments to the link, before they are built.
struct SendRequest {
  Path path;
  uint32_t seq;
  // This is the length of the first segment, with its TCP header.
  size_t segmentBytes;
  uint8_t flags;
  uint8_t typeOfService;
  // A burst is several segments that the kernel could make from one (GSO).
  bool isBurst;
  bool isRetransmission;
};

enum class Way : uint8_t {
  // The kernel's IP layer routes the segment, and writes its IP header.
  kIpLayer,
  // The segment passes through the IP layer, but we write its IP header and name its next hop.
  kNamedNextHop,
  // The segment goes to the device as an Ethernet frame.
  kFrame,
  // The segment cannot be sent, and is not built.
  kRefused,
};

// These are the destination and source MAC addresses of a frame.
using LinkAddresses = std::array<uint8_t, 12>;

// An Egress is the link's answer to a SendRequest.
struct Egress {
  // With kKernel, the link also takes many segments as one, and the kernel splits them (GSO).
  ChecksumRule checksum = ChecksumRule::kStandard;
  Way way = Way::kIpLayer;
  // Connection tracking does not see frames, and would take the peer's ACK of them for invalid. If this is
  // set, an ACK with the sequence number of their end goes first.
  bool announcesEnd = false;
  uint8_t typeOfService = 0;
  uint8_t hopLimit = 0;
  uint32_t interface = 0;
  Address nextHop{};
  LinkAddresses linkAddresses{};
};

// A SendFailure has an errno or a `LinkError`, or zero once the flow may try again.
struct SendFailure {
  Path path;
  uint32_t seq = 0;
  int error = 0;
  uint32_t mtu = 0;
};

// This many bytes are left free before each outbound TCP header, so that a link can prepend its own headers
// without copying.
constexpr size_t kLinkHeadroom = 64;

struct OutboundSegment {
  Path path;
  Egress egress;
  // The first part is the header, and the rest are payload. Consecutive segments' parts are adjacent in
  // memory, so that one message can carry several segments.
  std::span<iovec> parts;
  size_t length;
  // If the kernel is to split this segment, this is the payload size of each result. Otherwise it is zero.
  size_t gsoSize;
  uint32_t seq;
};

}  // namespace widetcp
