#include "link/packet_link.h"

#include <linux/if_ether.h>
#include <linux/if_packet.h>

#include <cerrno>

namespace widetcp {
namespace {

// This is a copy of struct virtio_net_hdr, because <linux/virtio_net.h> does not compile as C++. It precedes
// each frame and describes its offloads, in host byte order.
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

// Each socket is bound to one EtherType. Unlike an ETH_P_ALL socket, it then receives nothing that we send,
// and gets frames only after the interface's ingress rules.
constexpr std::array<uint16_t, 2> kEtherTypes{ETH_P_IP, ETH_P_IPV6};

constexpr size_t kFrameHeaderBytes = sizeof(VirtioNetHeader) + ETH_HLEN;
static_assert(kFrameHeaderBytes + kMaxIpHeaderBytes <= kLinkHeadroom);

uint8_t* prepend(iovec& part, size_t length) {
  part = {static_cast<uint8_t*>(part.iov_base) - length, part.iov_len + length};
  return static_cast<uint8_t*>(part.iov_base);
}

}  // namespace

int PacketLink::open(const std::string& interface) {
  if (const int error = nextHops_.open(interface)) return error;
  for (size_t i = 0; i < frameSockets_.size(); i++) {
    Socket socket = openFrameSocket(kEtherTypes[i], true);
    if (!socket.isOpen()) return errno;
    frameSockets_[i] = &addSocket(std::move(socket));
    ipSockets_[i] = Socket(i == 0 ? AF_INET : AF_INET6, SOCK_RAW, IPPROTO_RAW);
    ipSockets_[i].enlargeBuffers();
  }
  return 0;
}

// A socket with protocol zero receives nothing until it is bound. Attaching the filter first keeps other
// programs' frames out of its queue.
Socket PacketLink::openFrameSocket(uint16_t etherType, bool icmp) const {
  Socket socket(AF_PACKET, SOCK_RAW, 0);
  sockaddr_ll address{};
  address.sll_family = AF_PACKET;
  address.sll_protocol = htons(etherType);
  address.sll_ifindex = static_cast<int>(nextHops_.interfaceIndex());
  const bool ready = socket.isOpen() && socket.set(SOL_PACKET, PACKET_VNET_HDR, 1) &&
                     filter(socket, {}, icmp) &&
                     bind(socket.fd(), reinterpret_cast<sockaddr*>(&address), sizeof address) == 0;
  if (!ready) return {};
  socket.enlargeBuffers();
  return socket;
}

bool PacketLink::filter(const Socket& socket, const PortRanges& ranges, bool icmp) const {
  return attachFrameFilter(socket, nextHops_.interfaceIndex(), ranges, icmp);
}

bool PacketLink::filterPorts(const PortRanges& ranges) {
  return filter(*frameSockets_[0], ranges, true) && filter(*frameSockets_[1], ranges, true);
}

int PacketLink::reservePort(const Path& path, uint32_t flags) {
  int error = HostLink::reservePort(path, flags);
  if (error == 0 && (flags & ReserveFlag::ReusePort) != 0 && !fanouts_.contains(path.localPort())) {
    error = joinFanout(path.localPort());
    if (error != 0) HostLink::releasePort(path);
  }
  return error;
}

// A fanout group's ID is derived from the port, so stacks that share a port join the same group without
// coordinating.
int PacketLink::joinFanout(uint16_t port) {
  std::array<Socket, 2> joined;
  for (size_t i = 0; i < joined.size(); i++) {
    joined[i] = openFrameSocket(kEtherTypes[i], false);
    if (!joined[i].isOpen()) return errno;
    const int group = i == 0 ? port : port ^ 0x8000;
    // The kernel returns EINVAL if the group already exists for another interface or protocol.
    if (!joined[i].set(SOL_PACKET, PACKET_FANOUT, group | PACKET_FANOUT_HASH << 16))
      return errno == EINVAL ? EADDRINUSE : errno;
    // The filter accepts the port only after the socket has joined. Before that, the socket would receive a
    // copy of every other member's flows.
    if (!filter(joined[i], {{port, port}}, false)) return errno;
  }
  fanouts_[port] = {&addSocket(std::move(joined[0])), &addSocket(std::move(joined[1]))};
  return 0;
}

void PacketLink::releasePort(const Path& path) {
  HostLink::releasePort(path);
  const auto fanout = fanouts_.find(path.localPort());
  if (fanout == fanouts_.end() || isSharedPort(path.localPort())) return;
  for (const Socket* socket : fanout->second) removeSocket(*socket);
  fanouts_.erase(fanout);
}

// A route by another interface counts as unreachable, because this link would never see the replies.
int PacketLink::route(Path& path, int& mtu) {
  if (const int error = findRoute(path, mtu)) return error;
  return nextHops_.gatewayOf(path) ? 0 : ENETUNREACH;
}

Egress PacketLink::egressFor(const Path& path) {
  const auto addresses = nextHops_.find(path);
  return addresses ? Egress{ChecksumRule::kKernel, *addresses} : Egress{};
}

void PacketLink::deliver(const Socket& socket, const Message& /*message*/, Bytes datagram, Ingress& ingress) {
  IpPacket packet;
  const auto fault = datagram.size() < kFrameHeaderBytes
                         ? Counter::Truncated
                         : parseIp(datagram.subspan(kFrameHeaderBytes), packet);
  if (fault) {
    shared_.counters[*fault]++;
    return;
  }
  const bool verified = (datagram[0] & (VirtioNetHeader::kNeedsChecksum | VirtioNetHeader::kDataValid)) != 0;
  const bool reusePort = &socket != frameSockets_[0] && &socket != frameSockets_[1];
  deliverPacket(packet, nextHops_.interfaceIndex(),
                verified ? ChecksumRule::kKernel : ChecksumRule::kStandard, reusePort, ingress);
}

SocketLink::BuiltMessage PacketLink::buildMessage(Message& message,
                                                  std::span<const OutboundSegment> segments) {
  const OutboundSegment& segment = segments[0];
  const Path& path = segment.path;
  const bool v4 = path.remote.isV4();
  iovec& head = segment.parts[0];
  const size_t ipLength = ipHeaderLength(path.remote);
  buildIpHeader(prepend(head, ipLength), path.local, path.remote, kProtocolTcp, segment.length,
                segment.egress.typeOfService);
  message.setBuffers(segment.parts);
  if (segment.egress.checksum != ChecksumRule::kKernel) {
    message.setDestination(SocketAddress::of(familyOf(path.remote), path.remote, 0, path.scope));
    return {&ipSockets_[v4 ? 0 : 1], 1};
  }

  uint8_t* ethernet = prepend(head, ETH_HLEN);
  std::memcpy(ethernet, segment.egress.linkAddresses.data(), segment.egress.linkAddresses.size());
  store16(ethernet + segment.egress.linkAddresses.size(), v4 ? ETH_P_IP : ETH_P_IPV6);
  const uint8_t gsoType = v4 ? VirtioNetHeader::kTcpV4 : VirtioNetHeader::kTcpV6;
  const VirtioNetHeader offload{VirtioNetHeader::kNeedsChecksum,
                                segment.gsoSize > 0 ? gsoType : uint8_t{VirtioNetHeader::kNoGso},
                                static_cast<uint16_t>(head.iov_len),
                                static_cast<uint16_t>(segment.gsoSize),
                                static_cast<uint16_t>(ETH_HLEN + ipLength),
                                kChecksumAt};
  std::memcpy(prepend(head, sizeof offload), &offload, sizeof offload);
  return {frameSockets_[v4 ? 0 : 1], 1};
}

}  // namespace widetcp
