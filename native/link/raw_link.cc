#include "link/raw_link.h"

#include <linux/neighbour.h>

#include <algorithm>
#include <cerrno>

#include "link/frame.h"
#include "wire/checksum.h"

namespace widetcp {
namespace {

// The kernel's receive offload merges no more segments than this into a list.
constexpr size_t kMaxListedSegments = 64;
// Closing a packet socket takes milliseconds, which a program that sends fewer segments would not win back.
constexpr size_t kSegmentsBeforeFrames = 4096;

// Returns true if the checksum is right for a segment that ended after `length` bytes.
bool hasChecksumOfFirst(const InboundSegment& segment, size_t length) {
  return length < segment.bytes.size() &&
         fold(sum(segment.bytes.first(length)) + pseudoHeaderSum(segment.path, length)) == 0xffff;
}

}  // namespace

int RawLink::open(int offload) {
  offload_ = offload;
  // These need privileges that the process may give up once it is listening.
  network_.ipsec().open();
  network_.firewall().open();
  if (offload == OffloadSetting::Always) frameSocket();
  for (const int family : {AF_INET, AF_INET6}) {
    const bool v4 = family == AF_INET;
    for (const int protocol : {kProtocolTcp, v4 ? kProtocolIcmp : kProtocolIcmpV6}) {
      Socket socket(family, SOCK_RAW, protocol);
      if (!socket.isOpen()) return !v4 && errno == EAFNOSUPPORT ? 0 : errno;
      const bool ready = attachRawFilter(socket, {}, 0) &&
                         (v4 ? socket.set(IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE)
                             : socket.set(IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE) &&
                                   socket.set(IPPROTO_IPV6, IPV6_RECVPKTINFO, 1));
      if (!ready) return errno;
      const Socket& added = addSocket(std::move(socket));
      (protocol == kProtocolTcp ? tcpSockets_ : icmpSockets_).push_back(&added);
      if (protocol != kProtocolTcp) continue;
      added.enlargeBuffers();
      v4 ? added.set(IPPROTO_IP, IP_RECVFRAGSIZE, 1) : added.set(IPPROTO_IPV6, kIpv6RecvFragSize, 1);
    }
    Socket& headerSocket = headerSockets_[v4 ? 0 : 1] = Socket(family, SOCK_RAW, IPPROTO_RAW);
    if (!headerSocket.isOpen()) return errno;
    headerSocket.enlargeBuffers();
    headerSocket.set(SOL_SOCKET, SO_DONTROUTE, 1);
    if (v4) continue;
    tcpSockets_.back()->set(IPPROTO_IPV6, IPV6_RECVHOPLIMIT, 1);
    tcpSockets_.back()->set(IPPROTO_IPV6, IPV6_RECVTCLASS, 1);
    // IPv6 would otherwise refuse a source address that only a `local` route makes ours.
    headerSocket.set(IPPROTO_IPV6, kIpv6FreeBind, 1);
    tcpSockets_.back()->set(IPPROTO_IPV6, kIpv6FreeBind, 1);
    // Frames have no flow label, and routers must send all of a flow's packets the same way.
    tcpSockets_.back()->set(IPPROTO_IPV6, kIpv6AutoFlowLabel, 0);
  }
  return 0;
}

bool RawLink::filterRawSockets(uint32_t notTcpFrom, uint32_t notIcmpFrom) const {
  return std::ranges::all_of(
             tcpSockets_,
             [&](const Socket* socket) { return attachRawFilter(*socket, portFilter(), notTcpFrom); }) &&
         (notIcmpFrom == 0 || std::ranges::all_of(icmpSockets_, [&](const Socket* socket) {
            return attachRawFilter(*socket, {}, notIcmpFrom);
          }));
}

void RawLink::deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) {
  const Path path = message.path();
  IpPacket packet{path.remote, path.local, static_cast<uint8_t>(socket.protocol()), {}, datagram};
  const bool v4 = socket.family() == AF_INET;
  if (v4 ? parseIp(datagram, packet).has_value() : path.local.isV4() || path.remote.isV4()) {
    shared_.counters[Counter::BadIpHeader]++;
    return;
  }
  if (isCopyOfFrame(message, packet)) return;
  delivering_ = &message;
  deliverPacket(packet,
                v4 ? Arrival{0, ChecksumRule::kPartial, this}
                   : Arrival{message.interface(), ChecksumRule::kPartial, this, message.hopLimit(),
                             message.typeOfService()},
                ingress);
}

// A raw socket is not told that the kernel has verified a packet, so that must be deduced.
bool RawLink::wasMerged(const InboundSegment& segment) {
  const Merging merging = network_.interfaces().merging();
  const size_t headerLength = TcpHeader::read(segment.bytes.data()).dataOffset;
  if (!merging.leavesStaleChecksums || delivering_->wasReassembled() || headerLength >= segment.bytes.size())
    return false;
  const size_t ipLength = ipHeaderLength(segment.path.remote);
  if (ipLength + segment.bytes.size() > merging.largestMtu + ETH_HLEN) return true;
  // Each length that is tried is one more chance in 65,536 to accept a corrupt segment, so only the likely
  // ones are: a full segment, and an equal share of the data.
  const uint32_t mtu = network_.routes().find(segment.path).pathMtu;
  if (mtu > ipLength + headerLength && hasChecksumOfFirst(segment, mtu - ipLength)) return true;
  const size_t payload = segment.bytes.size() - headerLength;
  for (size_t count = 2; count <= kMaxListedSegments; count++) {
    if (payload % count == 0 && hasChecksumOfFirst(segment, headerLength + payload / count)) return true;
  }
  return false;
}

int RawLink::frameObstacle(const Route& route) {
  if (!network_.hasNetlink()) return Offload::Unsupported;
  if (route.isLocal) return Offload::LocalPeer;
  if (route.ipsec != IpsecVerdict::kNone) return Offload::Ipsec;
  if (route.encapsulates || !network_.interfaces().find(route.nextHop.interface).isEthernet)
    return Offload::NotEthernet;
  return Offload::InUse;
}

int RawLink::hostObstacle() {
  const FirewallRules rules = network_.firewall().rules();
  if (rules == FirewallRules::kInvisible || !network_.ipsec().isVisible()) return Offload::RulesInvisible;
  if (rules != FirewallRules::kNone) return Offload::Firewall;
  return network_.firewall().tracksConnections() ? Offload::ConnectionTracking : Offload::InUse;
}

void RawLink::onNetworkChanged(const NetworkChanges& /*changes*/) {
  routesEverySegment_ = offload_ != OffloadSetting::Never && singleSegments_ >= kSegmentsBeforeFrames &&
                        hostObstacle() == Offload::InUse;
}

int RawLink::offloadOn(const Route& route) {
  if (offload_ == OffloadSetting::Never) return Offload::TurnedOff;
  if (const int obstacle = frameObstacle(route)) return obstacle;
  if (const int obstacle = offload_ == OffloadSetting::Auto ? hostObstacle() : 0) return obstacle;
  return frameSocket().isOpen() ? Offload::InUse : Offload::Unsupported;
}

Egress RawLink::egressOn(const Route* route, const SendRequest& request) {
  const bool isSyn = (request.flags & kSyn) != 0;
  if (isSyn) network_.firewall().onHandshake();
  singleSegments_++;
  if (route == nullptr) return {};
  if (isSyn || request.isRetransmission) return throughIpLayer(*route);
  // The IP layer would only pass the segment on, and a frame costs the kernel less.
  if (routesEverySegment_ && frameObstacle(*route) == Offload::InUse && frameSocket().isOpen()) {
    const std::optional<Egress> frame = asFrame(*route);
    return frame ? *frame : throughIpLayer(*route);
  }
  if (!request.isBurst || offloadOn(*route) != Offload::InUse) return throughIpLayer(*route);
  const bool isTracked = network_.firewall().tracksConnections();
  // Connection tracking must see a FIN.
  std::optional<Egress> frame = isTracked && (request.flags & kFin) != 0 ? std::nullopt : asFrame(*route);
  if (!frame) return throughIpLayer(*route);
  frame->announcesEnd = isTracked;
  return *frame;
}

Egress RawLink::throughIpLayer(const Route& route) {
  return {.way = route.dependsOnPorts ? Way::kNamedNextHop : Way::kIpLayer,
          .hopLimit = route.hopLimit,
          .interface = route.nextHop.interface,
          .nextHop = route.nextHop.address};
}

std::optional<LinkAddresses> RawLink::linkAddressesOf(const Route& route, const Neighbour& neighbour) {
  if (!neighbour.address) return std::nullopt;
  LinkAddresses addresses{};
  const MacAddress& own = network_.interfaces().find(route.nextHop.interface).address;
  std::ranges::copy(own, std::ranges::copy(*neighbour.address, addresses.begin()).out);
  return addresses;
}

std::optional<Egress> RawLink::asFrame(const Route& route) {
  const Neighbour neighbour = network_.neighbours().find(route.nextHop);
  const std::optional<LinkAddresses> addresses = linkAddressesOf(route, neighbour);
  if (!addresses || (neighbour.state & NUD_STALE) != 0) return std::nullopt;
  return Egress{.checksum = ChecksumRule::kKernel,
                .way = Way::kFrame,
                .hopLimit = route.hopLimit,
                .interface = route.nextHop.interface,
                .linkAddresses = *addresses};
}

const Socket& RawLink::frameSocket() {
  if (frameSocket_.isOpen() || areFramesRefused_) return frameSocket_;
  // A packet socket with protocol zero receives nothing.
  Socket socket(AF_PACKET, SOCK_RAW, 0);
  if (socket.isOpen() && socket.set(SOL_PACKET, PACKET_VNET_HDR, 1)) {
    socket.enlargeBuffers();
    frameSocket_ = std::move(socket);
  } else {
    areFramesRefused_ = errno != EMFILE && errno != ENFILE && errno != ENOBUFS && errno != ENOMEM;
  }
  return frameSocket_;
}

SocketLink::BuiltMessage RawLink::buildMessage(Message& message, std::span<const OutboundSegment> segments) {
  const OutboundSegment& segment = segments[0];
  const Egress& egress = segment.egress;
  const int family = familyOf(segment.path.remote);
  if (egress.way == Way::kIpLayer) {
    message.setBuffers(segment.parts);
    message.setPath(family, segment.path, egress.typeOfService);
    return {family == AF_INET ? tcpSockets_.front() : tcpSockets_.back(), 1};
  }
  prependIpHeader(segment);
  if (egress.way == Way::kFrame) {
    buildFrame(message, segment, egress.linkAddresses);
    return {&frameSocket(), 1};
  }
  // The kernel routes such a packet to the address that it is sent to, whatever its header says.
  message.setBuffers(segment.parts);
  message.setDestination(SocketAddress::of(family, egress.nextHop, 0, egress.interface));
  message.setSource(family, segment.path.local, egress.interface);
  return {&headerSockets_[family == AF_INET ? 0 : 1], 1};
}

}  // namespace widetcp
