#include "link/packet_link.h"

#include <net/if.h>

#include <cerrno>

#include "link/frame.h"

namespace widetcp {
namespace {

// Each socket is bound to one EtherType. Unlike an ETH_P_ALL socket, it then receives nothing that we send,
// and gets frames only after the interface's ingress rules.
constexpr std::array<uint16_t, 2> kEtherTypes{ETH_P_IP, ETH_P_IPV6};
// Linux gives the loopback interface this index in every network namespace.
constexpr uint32_t kLoopback = 1;
constexpr size_t kEndedFlowsKept = 64;
// After this many useless copies in a row, the raw sockets stop getting them.
constexpr size_t kMaxUselessCopies = 4096;

uint32_t indexOf(const std::string& name) {
  return name.size() < IFNAMSIZ ? if_nametoindex(name.c_str()) : 0;
}

bool isSegment(const IpPacket& packet) {
  return packet.protocol == kProtocolTcp && packet.payload.size() >= kTcpHeaderBytes;
}

// A socket with protocol zero receives nothing until it is bound. Attaching a filter first keeps other
// programs' frames out of its queue.
Socket openReceiver(uint32_t interface, uint16_t etherType) {
  Socket socket(AF_PACKET, SOCK_RAW, 0);
  const auto address = SocketAddress::ofInterface(interface, etherType);
  const bool ready = socket.isOpen() && socket.set(SOL_PACKET, PACKET_VNET_HDR, 1) &&
                     attachDropFilter(socket) && bind(socket.fd(), &address.any, address.length()) == 0;
  if (!ready) return {};
  socket.enlargeBuffers();
  return socket;
}

}  // namespace

int PacketLink::open(const std::string& interface) {
  name_ = interface;
  routesEverySegment_ = true;
  interface_ = indexOf(name_);
  if (interface_ == 0) return ENODEV;
  if (const int error = RawLink::open(OffloadSetting::Always)) return error;
  if (!network_.hasNetlink()) return EAFNOSUPPORT;
  const Interface& device = network_.interfaces().find(interface_);
  if (!device.isEthernet && !device.isLoopback) return ENOTSUP;
  // This tells the copies that `takeCopies` lets in from other interfaces' segments.
  sockets().front().set(IPPROTO_IP, IP_PKTINFO, 1);
  return frameSocket().isOpen() ? openFrameSockets() : errno;
}

int PacketLink::openFrameSockets() {
  for (const uint16_t etherType : kEtherTypes) {
    Socket socket = openReceiver(interface_, etherType);
    if (!socket.isOpen()) return errno;
    frameSockets_.push_back(&addSocket(std::move(socket)));
  }
  return applyFilter() ? 0 : errno;
}

void PacketLink::closeFrameSockets() {
  for (const Socket* socket : std::exchange(frameSockets_, {})) removeSocket(*socket);
}

bool PacketLink::applyFilter() {
  return filterRawSockets(uselessCopiesLeft_ > 0 ? 0 : interface_, interface_) &&
         std::ranges::all_of(frameSockets_, [&](const Socket* socket) {
           return attachFrameFilter(*socket, interface_, portFilter());
         });
}

// The kernel unbinds a socket for good when its device leaves, even if that comes back with the same index.
bool PacketLink::isBound() {
  SocketAddress address{.link = {}};
  socklen_t length = sizeof address;
  return frameSockets_.empty() ||
         (getsockname(frameSockets_[0]->fd(), &address.any, &length) == 0 && address.link.sll_ifindex > 0);
}

// The link belongs to the interface's name, and a device that is made anew has another index.
void PacketLink::onNetworkChanged(const NetworkChanges& changes) {
  if (!changes.interfaces) return;
  uint32_t index = indexOf(name_);
  if (index != kLoopback && !network_.interfaces().find(index).isEthernet) index = 0;
  if (index == interface_ && isBound()) return;
  closeFrameSockets();
  interface_ = index;
  if (interface_ != 0 && openFrameSockets() == 0) return;
  interface_ = 0;
  closeFrameSockets();
  applyFilter();
}

int PacketLink::ownerOf(const Path& path) {
  network_.firewall().onHandshake();
  return path.remote.isLoopback() ? SegmentOwner::Us : network_.firewall().ownerOf(path);
}

void PacketLink::onFlowEnded(const Path& path) {
  RawLink::onFlowEnded(path);
  const auto flow = maybeTranslated_.find(path);
  if (flow == maybeTranslated_.end()) return;
  if (++endedFlows_ > std::max(kEndedFlowsKept, maybeTranslated_.size() / 2)) {
    std::erase_if(maybeTranslated_, [](const auto& each) { return each.second; });
    endedFlows_ = 0;
  }
  maybeTranslated_[path] = true;
}

void PacketLink::onSynThroughIpLayer(const Path& path) {
  const auto [flow, isNew] = maybeTranslated_.try_emplace(path, false);
  // The first SYN's answer may have come to another address or port, which only the IP layer can translate.
  if (!isNew && !flow->second) takeCopies(true);
  flow->second = false;
}

void PacketLink::deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) {
  socket.family() == AF_PACKET ? deliverFrame(message, datagram, ingress)
                               : RawLink::deliver(socket, message, datagram, ingress);
}

bool PacketLink::isCopyOfFrame(const Message& message, const IpPacket& packet) {
  if (!isSegment(packet) || !mayHaveCopies_ || message.interface() != interface_) return false;
  const bool isNeeded = message.wasReassembled() || maybeTranslated_.contains(pathOf(packet, interface_));
  takeCopies(isNeeded);
  // The kernel also names the interface for this host's own segments to one of its addresses.
  return !isNeeded && (interface_ == kLoopback || !network_.routes().isLocal(packet.source, interface_));
}

// The kernel would drop a segment that came in the clear, where a policy wants it protected.
bool PacketLink::isForIpsec(const Path& path) {
  const Route& route = network_.routes().find(path);
  return (route.error == 0 ? route.ipsec : network_.ipsec().verdictFor(path, interface_)) !=
         IpsecVerdict::kNone;
}

void PacketLink::deliverFrame(const Message& message, Bytes frame, Ingress& ingress) {
  IpPacket packet;
  const auto fault = frame.size() < kFrameHeaderBytes ? Counter::Truncated
                                                      : parseIp(frame.subspan(kFrameHeaderBytes), packet);
  if (fault == Counter::Fragment && uselessCopiesLeft_ > 0) return;
  if (fault == Counter::Fragment) takeCopies(true);
  if (fault) {
    shared_.counters[*fault]++;
    return;
  }
  // The frame may be one that the host only forwards.
  const uint32_t interface = message.interface();
  if (!network_.routes().isLocal(packet.destination, interface)) return;
  // The IP layer would drop a loopback address that came over a wire (RFC 1122 3.2.1.3).
  if (interface != kLoopback && (packet.source.isLoopback() || packet.destination.isLoopback())) {
    shared_.counters[Counter::BadAddress]++;
    return;
  }
  if (isSegment(packet) && !network_.ipsec().isEmpty() && isForIpsec(pathOf(packet, interface))) {
    shared_.counters[Counter::IpsecPolicy]++;
    return;
  }
  if (isSegment(packet) && (TcpHeader::read(packet.payload.data()).flags & kSyn) != 0)
    maybeTranslated_.erase(pathOf(packet, interface));
  const bool verified = (frame[0] & (VirtioNetHeader::kNeedsChecksum | VirtioNetHeader::kDataValid)) != 0;
  deliverPacket(packet, {interface, verified ? ChecksumRule::kKernel : ChecksumRule::kStandard}, ingress);
}

// Call this with true for each sign that the raw sockets' copies are needed, and with false for each that was
// not.
void PacketLink::takeCopies(bool takes) {
  const bool wasTaking = uselessCopiesLeft_ > 0;
  mayHaveCopies_ = true;
  uselessCopiesLeft_ = takes ? kMaxUselessCopies : std::max<size_t>(uselessCopiesLeft_, 1) - 1;
  if (wasTaking != (uselessCopiesLeft_ > 0)) applyFilter();
}

// The kernel would check what it decrypts against the policy, but we take frames before it has.
int PacketLink::errorOn(const Route& route) {
  const bool isProtected = route.ipsec != IpsecVerdict::kNone && route.nextHop.interface == interface_;
  return isProtected ? LinkError::Ipsec : RawLink::errorOn(route);
}

int PacketLink::offloadOn(const Route& route) {
  if (const int obstacle = frameObstacle(route)) return obstacle;
  return route.nextHop.interface == interface_ ? Offload::InUse : Offload::OtherInterface;
}

// The kernel gets its own copy of each frame that we receive. A firewall that rejects what it does not know
// would answer that with a reset, unless connection tracking has seen our side of the flow too.
bool PacketLink::kernelMayReject() {
  const FirewallRules rules = network_.firewall().rules();
  return rules == FirewallRules::kRejecting ||
         (rules == FirewallRules::kInvisible && network_.firewall().tracksConnections());
}

Egress PacketLink::egressOn(const Route* route, const SendRequest& request) {
  if (offloadOn(*route) != Offload::InUse) return throughIpLayer(*route);
  const bool isOpening = (request.flags & (kSyn | kAck)) == kSyn;
  // A SYN may be what gives an empty tracking table its first entry.
  const bool mustBeSeen =
      kernelMayReject() || (isOpening && network_.firewall().rules() == FirewallRules::kInvisible);
  if ((request.flags & kSyn) != 0) network_.firewall().onHandshake();
  std::optional<Egress> frame = asFrame(*route);
  const bool canAnnounce = request.isBurst && (request.flags & kFin) == 0;
  if (frame && (!mustBeSeen || canAnnounce) && !maybeTranslated_.contains(request.path)) {
    frame->announcesEnd = mustBeSeen;
    return *frame;
  }
  if (isOpening) onSynThroughIpLayer(request.path);
  return throughIpLayer(*route);
}

// The firewall's output rules do not apply to this link, so what they drop goes as a frame after all.
bool PacketLink::onSendError(const Message& /*message*/, const OutboundSegment& segment, int error) {
  const Route route = network_.routes().find(segment.path, segment.egress.typeOfService);
  if (error != EPERM || segment.egress.way == Way::kFrame || errorOn(route) != 0 ||
      offloadOn(route) != Offload::InUse)
    return false;
  const std::optional<LinkAddresses> addresses =
      linkAddressesOf(route, network_.neighbours().find(route.nextHop));
  if (!addresses) {
    network_.neighbours().resolve(route.nextHop) == 0 ? failures_.awaitNeighbour(route.nextHop, segment)
                                                      : failures_.report({segment.path, segment.seq, EPERM});
    return false;
  }
  if (segment.egress.way == Way::kIpLayer) prependIpHeader(segment);
  msghdr header{};
  Message message(&header);
  buildFrame(message, segment, *addresses);
  return sendmsg(frameSocket().fd(), &header, 0) >= 0;
}

}  // namespace widetcp
