#include "link/udp_link.h"

#include <netinet/udp.h>

#include <algorithm>
#include <cerrno>

namespace widetcp {
namespace {

// The kernel sets these limits on one UDP_SEGMENT message.
constexpr size_t kMaxGsoDatagrams = 64;
constexpr size_t kMaxGsoDatagramBytes = 65535 - kMaxIpHeaderBytes - 8;

// Returns the two listeners that could take `path`: the one for its address, and the one for any.
std::array<Path, 2> listenersFor(const Path& path) {
  const uint32_t ports = uint32_t{path.localPort()} << 16;
  return {Path{path.local, {}, ports}, Path{path.local.isV4() ? Address::v4(0) : Address{}, {}, ports}};
}

}  // namespace

int UdpLink::open(uint16_t& port, bool reusePort, bool offload) {
  Socket socket(AF_INET6, SOCK_DGRAM, 0);
  if (!socket.isOpen()) socket = Socket(AF_INET, SOCK_DGRAM, 0);
  auto address = SocketAddress::of(socket.family(), {}, port, 0);
  socklen_t length = address.length();
  const bool ready =
      socket.isOpen() && socket.set(IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE) &&
      socket.set(IPPROTO_IP, IP_RECVERR, 1) && (!reusePort || socket.set(SOL_SOCKET, SO_REUSEPORT, 1)) &&
      (socket.family() == AF_INET
           ? socket.set(IPPROTO_IP, IP_PKTINFO, 1)
           : socket.set(IPPROTO_IPV6, IPV6_V6ONLY, 0) && socket.set(IPPROTO_IPV6, IPV6_RECVERR, 1) &&
                 socket.set(IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE) &&
                 socket.set(IPPROTO_IPV6, IPV6_RECVPKTINFO, 1)) &&
      bind(socket.fd(), &address.any, length) == 0 && getsockname(socket.fd(), &address.any, &length) == 0;
  if (!ready) return errno;
  // A kernel that lacks either option refuses it, and datagrams then go one by one.
  gso_ = offload && socket.set(IPPROTO_UDP, UDP_SEGMENT, 0);
  if (offload) socket.set(IPPROTO_UDP, UDP_GRO, 1);
  socket.enlargeBuffers();
  socket.set(IPPROTO_IP, IP_RECVTTL, 1);
  socket.set(IPPROTO_IPV6, IPV6_RECVHOPLIMIT, 1);
  socket.set(IPPROTO_IP, IP_RECVTOS, 1);
  socket.set(IPPROTO_IPV6, IPV6_RECVTCLASS, 1);
  // IPv6 would otherwise refuse a source address that only a `local` route makes ours.
  socket.set(IPPROTO_IPV6, kIpv6FreeBind, 1);
  port = address.port();
  network_.routes().useUdp(port);
  addSocket(std::move(socket));
  plainChecksum_ = ChecksumRule::kZeroAddresses;
  if (!reusePort) return 0;
  // Without a group, the kernel still spreads the peers, but may move them when a stack joins or leaves.
  SharedPort& shared = sharedPorts_.emplace_back(watcher_);
  if (shared.open({IPPROTO_UDP, {}, 0, port}, true) != 0 || shared.join(Listening::No) != 0)
    sharedPorts_.clear();
  return 0;
}

int UdpLink::ownerOf(const Path& path) {
  SharedPort* port = sharedPortOf(path);
  return port != nullptr && port->claims().holderOf(path) != kNobody ? SegmentOwner::OtherStack
                                                                     : SegmentOwner::Us;
}

int UdpLink::setListening(const Path& path, int listening) {
  SharedPort* port = sharedPortOf(path);
  const Path listener = listenersFor(path)[0];
  if (port != nullptr && listening != Listening::No && listeners_.insert(listener).second)
    port->claims().add(listener);
  if (port != nullptr && listening == Listening::No && listeners_.erase(listener) > 0)
    port->claims().remove(listener);
  return 0;
}

size_t UdpLink::otherListenerFor(const Path& path) {
  SharedPort* port = sharedPortOf(path);
  const auto candidates = listenersFor(path);
  if (port == nullptr || listeners_.contains(candidates[0]) || listeners_.contains(candidates[1]))
    return kNobody;
  // All the segments of a handshake go to the same member, which may keep no state until the last.
  const size_t first = bucketOf(path.remotePort());
  const size_t member = port->claims().holderOf(candidates[0], first);
  return member != kNobody ? member : port->claims().holderOf(candidates[1], first);
}

void UdpLink::deliverShared(SharedPort& port, const PassedSegment& arrived, Ingress& ingress) {
  const Path& path = arrived.segment.path;
  size_t member = kNobody;
  if (flows_.find(path) == nullptr && !arrived.isReleased) {
    member = port.claims().holderOf(path);
    if (member == kNobody) member = otherListenerFor(path);
  }
  member == kNobody ? ingress.addSegment(arrived.segment, arrived.rule) : port.pass(member, arrived);
}

void UdpLink::deliver(const Socket& /*socket*/, const Message& message, Bytes datagram, Ingress& ingress) {
  Path path = message.path();
  const uint8_t hopLimit = message.hopLimit();
  const uint8_t typeOfService = message.typeOfService();
  const int groSize = message.control<int>(IPPROTO_UDP, UDP_GRO).value_or(0);
  const size_t size = groSize > 0 ? static_cast<size_t>(groSize) : datagram.size();
  do {
    const Bytes segment = datagram.first(std::min(size, datagram.size()));
    if (sharedPorts_.empty() || segment.size() < kTcpHeaderBytes) {
      ingress.addSegment({path, segment, {}, hopLimit, typeOfService}, plainChecksum_);
    } else {
      path.ports = portsOfInbound(segment);
      deliverShared(sharedPorts_.front(), {{path, segment, {}, hopLimit, typeOfService}, plainChecksum_},
                    ingress);
    }
    datagram = datagram.subspan(segment.size());
  } while (!datagram.empty());
}

// With UDP_SEGMENT, the kernel splits a message into datagrams of one size, of which the last may be shorter.
// They may belong to different connections, as long as their IP and UDP headers are the same.
SocketLink::BuiltMessage UdpLink::buildMessage(Message& message, std::span<const OutboundSegment> segments) {
  const OutboundSegment& first = segments[0];
  const size_t most =
      gso_ ? std::min({segments.size(), kMaxGsoDatagrams, kMaxGsoDatagramBytes / first.length}) : 1;
  size_t count = 1;
  size_t parts = first.parts.size();
  for (; count < most && segments[count - 1].length == first.length; count++) {
    Path path = segments[count].path;
    path.ports = first.path.ports;
    if (path != first.path || segments[count].length > first.length ||
        segments[count].egress.typeOfService != first.egress.typeOfService)
      break;
    parts += segments[count].parts.size();
  }
  const Socket& socket = sockets().front();
  message.setBuffers({first.parts.data(), parts});
  message.setPath(socket.family(), first.path, first.egress.typeOfService);
  if (count > 1) message.addControl(IPPROTO_UDP, UDP_SEGMENT, static_cast<uint16_t>(first.length));
  return {&socket, count};
}

// Older kernels find out only on sending that a device has no checksum offload, which UDP_SEGMENT needs.
bool UdpLink::onSendError(const Message& message, const OutboundSegment& /*segment*/, int error) {
  if (error == EIO && message.control<uint16_t>(IPPROTO_UDP, UDP_SEGMENT)) gso_ = false;
  return false;
}

}  // namespace widetcp
