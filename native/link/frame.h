// These functions put IP and Ethernet headers in the room before an outbound segment.
#pragma once

#include <linux/if_ether.h>

#include "link/message.h"
#include "wire/ip.h"
#include "wire/tcp.h"

namespace widetcp {

// This is a copy of struct virtio_net_hdr, because <linux/virtio_net.h> does not compile as C++. It precedes
// each frame on a packet socket, and describes its offloads in host byte order.
struct VirtioNetHeader {
  enum Flag : uint8_t { kNeedsChecksum = 1, kDataValid = 2 };
  enum GsoType : uint8_t { kNoGso = 0, kTcpV4 = 1, kTcpV6 = 4 };

  uint8_t flags;
  uint8_t gsoType;
  uint16_t headerLength;
  uint16_t gsoSize;
  uint16_t checksumStart;
  uint16_t checksumOffset;
};

constexpr size_t kFrameHeaderBytes = sizeof(VirtioNetHeader) + ETH_HLEN;
static_assert(kFrameHeaderBytes + kMaxIpHeaderBytes <= kLinkHeadroom);

inline uint8_t* prepend(const OutboundSegment& segment, size_t length) {
  iovec& head = segment.parts[0];
  head = {static_cast<uint8_t*>(head.iov_base) - length, head.iov_len + length};
  return static_cast<uint8_t*>(head.iov_base);
}

inline void prependIpHeader(const OutboundSegment& segment) {
  const Path& path = segment.path;
  buildIpHeader(prepend(segment, ipHeaderLength(path.remote)), path.local, path.remote, kProtocolTcp,
                segment.length, segment.egress.typeOfService, segment.egress.hopLimit);
}

// Makes `message` a frame. The segment must already have its IP header.
inline void buildFrame(Message& message, const OutboundSegment& segment, const LinkAddresses& addresses) {
  const bool v4 = segment.path.remote.isV4();
  const uint16_t etherType = v4 ? ETH_P_IP : ETH_P_IPV6;
  uint8_t* ethernet = prepend(segment, ETH_HLEN);
  std::memcpy(ethernet, addresses.data(), addresses.size());
  store16(ethernet + addresses.size(), etherType);
  VirtioNetHeader offload{};
  if (segment.egress.checksum == ChecksumRule::kKernel) {
    const uint8_t gsoType = v4 ? VirtioNetHeader::kTcpV4 : VirtioNetHeader::kTcpV6;
    offload = {VirtioNetHeader::kNeedsChecksum,
               segment.gsoSize > 0 ? gsoType : uint8_t{VirtioNetHeader::kNoGso},
               static_cast<uint16_t>(segment.parts[0].iov_len),
               static_cast<uint16_t>(segment.gsoSize),
               static_cast<uint16_t>(ETH_HLEN + ipHeaderLength(segment.path.remote)),
               kChecksumAt};
  }
  std::memcpy(prepend(segment, sizeof offload), &offload, sizeof offload);
  message.setBuffers(segment.parts);
  message.setDestination(SocketAddress::ofInterface(segment.egress.interface, etherType));
}

}  // namespace widetcp
