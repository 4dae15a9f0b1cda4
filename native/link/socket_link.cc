#include "link/socket_link.h"

#include <linux/errqueue.h>

#include <algorithm>
#include <cerrno>

#include "wire/checksum.h"

namespace widetcp {
namespace {

// A batch aims at this size, so that it stays in the processor's cache and blocks the event loop only
// briefly.
constexpr size_t kBatchBytes = 256 << 10;
// An eighth of the receive area holds the largest packet that Linux can merge, which is 512 KiB (BIG TCP).
constexpr size_t kLargeSlots = 8;
// A segment of up to this size fits every path that TCP will use, so its route's MTU need not be checked.
constexpr size_t kSmallSegmentBytes = 512;

size_t headerBytesBelowTcp(const Path& path) {
  return ipHeaderLength(path.remote) + (path.udpPort != 0 ? 8 : 0);
}

}  // namespace

SocketLink::SocketLink(Shared& shared, FlowTable& flows, SocketWatcher& watcher)
    : shared_(shared), flows_(flows), watcher_(watcher) {
  for (const Socket* socket : {&network_.notifications(), &failures_.signal()}) {
    if (socket->isOpen()) watcher_.watch(*socket);
  }
}

SocketLink::~SocketLink() {
  watcher_.unwatch(network_.notifications());
  watcher_.unwatch(failures_.signal());
  for (const Socket& socket : sockets_) watcher_.unwatch(socket);
}

const Socket& SocketLink::addSocket(Socket socket) {
  watcher_.watch(sockets_.emplace_back(std::move(socket)));
  return sockets_.back();
}

void SocketLink::removeSocket(const Socket& socket) {
  watcher_.unwatch(socket);
  sockets_.remove_if([&](const Socket& listed) { return &listed == &socket; });
}

void SocketLink::receive(const Socket& socket, PacketBuffers& buffers, Ingress& ingress) {
  if (&socket == &network_.notifications()) {
    followChanges();
  } else if (&socket == &failures_.signal()) {
    failures_.moveReportsTo(ingress);
  } else if (const auto port =
                 std::ranges::find_if(sharedPorts_, [&](auto& each) { return each.owns(socket); });
             port != sharedPorts_.end()) {
    port->receive(socket, shared_.receiveArea, [&](const PassedSegment& passed) {
      passed.isIcmpError ? takeIcmp(passed.segment.bytes, ingress) : deliverShared(*port, passed, ingress);
    });
    followShares(*port);
  } else {
    receivePackets(socket, buffers, ingress);
    for (SharedPort& each : sharedPorts_) each.flush();
  }
  for (SharedPort& each : sharedPorts_) {
    if (each.mayHaveOldCopies()) each.onBatchRead(std::ranges::none_of(sockets_, &Socket::isReadable));
  }
}

void SocketLink::removeSharedPort(const SharedPort* port) {
  sharedPorts_.remove_if([&](const SharedPort& listed) { return &listed == port; });
}

void SocketLink::onFlowBegan(const Path& path) {
  SharedPort* port = sharedPorts_.empty() ? nullptr : sharedPortOf(path);
  if (port == nullptr) return;
  port->claims().add(path);
  if (!port->filtered().has(bucketOf(path.remotePort()))) followShares(*port);
}

void SocketLink::onFlowEnded(const Path& path) {
  failures_.forget(path);
  if (SharedPort* port = sharedPorts_.empty() ? nullptr : sharedPortOf(path)) port->claims().remove(path);
}

bool SocketLink::passOn(const Path& path, Bytes syn) {
  const size_t member = otherListenerFor(path);
  if (member == kNobody) return false;
  SharedPort& port = *sharedPortOf(path);
  // The checksum has been verified.
  port.pass(member, {{path, syn, {}}, ChecksumRule::kKernel, true});
  port.flush();
  return true;
}

bool SocketLink::sendReset(const Path& path, uint32_t seq) {
  std::array<uint8_t, kTcpHeaderBytes> bytes{};
  TcpHeader{seq, 0, bytes.size(), kRst, 0}.write(bytes.data(), path);
  const Path summed = plainChecksum_ == ChecksumRule::kZeroAddresses ? Path{} : path;
  store16(&bytes[kChecksumAt], fold(sum(bytes) + pseudoHeaderSum(summed, bytes.size())) ^ 0xffff);
  iovec part{bytes.data(), bytes.size()};
  const OutboundSegment segment{path, {}, {&part, 1}, bytes.size(), 0, seq};
  msghdr header{};
  Message message(&header);
  const int fd = buildMessage(message, {&segment, 1}).socket->fd();
  return sendmsg(fd, &header, 0) >= 0 || (errno != EAGAIN && errno != ENOBUFS);
}

// Returns how many messages are ready to receive into.
size_t SocketLink::prepareSlots(PacketBuffers& buffers) {
  const bool arePacketsLarge = offeredSlots_ * Capacity::LargePayloadBytes <= kBatchBytes;
  static_assert(kBatchBytes / Capacity::LargePayloadBytes <= PacketBuffers::kCount);
  size_t count = 0;
  // UDP's merged datagrams have headers between their payloads, and BIG TCP's packets would not fit.
  if (arePacketsLarge && slots_ == Capacity::BatchPackets && sockets_.front().protocol() == kProtocolTcp) {
    for (; count < offeredSlots_ && !buffers.at(count).empty(); count++)
      inbound_.messages[count].prepareToReceive(buffers.at(count));
  }
  usedSlots_ = std::max(usedSlots_, count);
  if (count > 0) return count;
  const size_t slotBytes = Capacity::BatchPackets / slots_ * Capacity::SlotBytes;
  for (size_t i = 0; i < usedSlots_; i++)
    inbound_.messages[i].prepareToReceive(shared_.receiveArea.subspan(i * slotBytes, slotBytes));
  usedSlots_ = 0;
  return offeredSlots_;
}

void SocketLink::receivePackets(const Socket& socket, PacketBuffers& buffers, Ingress& ingress) {
  const auto slots = static_cast<unsigned>(prepareSlots(buffers));
  const int result = recvmmsg(socket.fd(), inbound_.headers.data(), slots, 0, nullptr);
  const size_t count = result > 0 ? static_cast<size_t>(result) : 0;
  usedSlots_ = std::max(usedSlots_, count);
  size_t bytes = 0;
  bool wasTruncated = false;
  for (size_t i = 0; i < count; i++) {
    const mmsghdr& header = inbound_.headers[i];
    bytes += header.msg_len;
    if ((header.msg_hdr.msg_flags & MSG_TRUNC) != 0) {
      shared_.counters[Counter::Truncated]++;
      wasTruncated = true;
    } else {
      deliver(socket, inbound_.messages[i], inbound_.messages[i].slot().first(header.msg_len), ingress);
    }
  }
  if (wasTruncated) slots_ = kLargeSlots;
  if (bytes > 0) offeredSlots_ = std::clamp<size_t>(kBatchBytes * count / bytes, 1, slots_);
  if (wasTruncated) usedSlots_ = slots_;
}

void SocketLink::receiveErrors(const Socket& socket, Ingress& ingress) {
  for (size_t i = 0; i < Capacity::BatchPackets; i++) {
    uint8_t quoted[kQuotedTcpBytes];
    msghdr header{};
    Message message(&header);
    message.prepareToReceive(quoted);
    const ssize_t length = recvmsg(socket.fd(), &header, MSG_ERRQUEUE);
    if (length < 0) break;
    auto error = message.control<sock_extended_err>(IPPROTO_IPV6, IPV6_RECVERR);
    if (!error) error = message.control<sock_extended_err>(IPPROTO_IP, IP_RECVERR);
    Path path = message.path();
    if (!error || (error->ee_origin != SO_EE_ORIGIN_ICMP && error->ee_origin != SO_EE_ORIGIN_ICMP6) ||
        length != sizeof quoted || !isIcmpError(error->ee_type, path.remote.isV4())) {
      continue;
    }
    path.ports = load32(quoted);
    const IcmpError icmp{path, load32(quoted + 4), error->ee_type, error->ee_code, error->ee_info};
    if (!ingress.addIcmp(icmp)) passIcmp(icmp);
    onIcmp(icmp);
  }
  int pending = 0;
  socklen_t length = sizeof pending;
  getsockopt(socket.fd(), SOL_SOCKET, SO_ERROR, &pending, &length);
}

// The kernel gives an error for a shared UDP port to any one of its sockets.
void SocketLink::passIcmp(const IcmpError& error) {
  SharedPort* port = sharedPortOf(error.path);
  const size_t holder = port != nullptr ? port->claims().holderOf(error.path) : kNobody;
  if (holder == kNobody) return;
  const Bytes bytes(reinterpret_cast<const uint8_t*>(&error), sizeof error);
  port->pass(holder, {{error.path, bytes, {}}, ChecksumRule::kKernel, false, true});
  port->flush();
}

void SocketLink::takeIcmp(Bytes passed, Ingress& ingress) {
  IcmpError error{};
  if (passed.size() != sizeof error) return;
  std::memcpy(static_cast<void*>(&error), passed.data(), sizeof error);
  ingress.addIcmp(error);
  onIcmp(error);
}

// The kernel may have learned a path MTU from the error, and does not announce that.
void SocketLink::onIcmp(const IcmpError& error) {
  if (error.mtu != 0) network_.routes().forget(error.path);
}

void SocketLink::followChanges() {
  const NetworkChanges changes = network_.readChanges();
  onNetworkChanged(changes);
  failures_.onChanges(changes);
}

int SocketLink::errorOn(const Route& route) {
  return route.ipsec == IpsecVerdict::kForbidden ? LinkError::Ipsec : route.error;
}

int SocketLink::route(Path& path, uint32_t& mtu) {
  followChanges();
  const Route& route = network_.routes().find(path);
  if (const int error = errorOn(route)) return error;
  path.local = route.source;
  if (path.needsScope() && path.scope == 0) path.scope = route.nextHop.interface;
  mtu = route.pathMtu;
  return 0;
}

int SocketLink::offloadFor(const Path& path) {
  followChanges();
  const Route& route = network_.routes().find(path);
  const int error = errorOn(route);
  if (error == 0) return offloadOn(route);
  return error == LinkError::Ipsec ? Offload::Ipsec : Offload::NoRoute;
}

Egress SocketLink::egressFor(const SendRequest& request) {
  const Route* route = nullptr;
  if (routesEverySegment_ || request.isBurst || request.segmentBytes > kSmallSegmentBytes ||
      network_.routes().portsMatter()) {
    route = &network_.routes().find(request.path, request.typeOfService);
    int error = errorOn(*route);
    if (error == 0 && headerBytesBelowTcp(request.path) + request.segmentBytes > route->mtu) error = EMSGSIZE;
    if (error != 0) {
      shared_.counters[Counter::SendFailed]++;
      failures_.add({request.path, request.seq, error, route->pathMtu});
      return {.way = Way::kRefused};
    }
  }
  Egress egress = egressOn(route, request);
  egress.typeOfService = request.typeOfService;
  return egress;
}

void SocketLink::send(std::span<const OutboundSegment> segments) {
  while (!segments.empty()) {
    const Socket* socket = nullptr;
    size_t first = 0;
    size_t end = 0;
    while (!segments.empty() && end < outbound_.messages.size()) {
      if (failures_.withholds(segments[0])) {
        shared_.counters[Counter::NeighbourUnresolved]++;
        segments = segments.subspan(1);
        continue;
      }
      const BuiltMessage built = buildMessage(outbound_.messages[end], segments);
      outboundSegments_[end] = segments.first(built.segments);
      segments = segments.subspan(built.segments);
      if (socket != nullptr && socket != built.socket) sendMessages(*socket, std::exchange(first, end), end);
      socket = built.socket;
      end++;
    }
    if (socket != nullptr) sendMessages(*socket, first, end);
  }
}

void SocketLink::sendMessages(const Socket& socket, size_t first, size_t end) {
  // A call can fail with an error that ICMP reported about an earlier datagram, so each message gets a second
  // try.
  size_t retried = end;
  for (size_t next = first; next < end;) {
    const int sent = sendmmsg(socket.fd(), &outbound_.headers[next], static_cast<unsigned>(end - next), 0);
    if (sent > 0) {
      next += static_cast<size_t>(sent);
    } else if (retried != next) {
      retried = next;
    } else {
      onSendFailed(next++, errno);
    }
  }
  if (socket.family() == AF_PACKET) return;
  size_t segments = 0;
  for (size_t i = first; i < end; i++) segments += outboundSegments_[i].size();
  failures_.measureQueue(socket, segments);
}

void SocketLink::onSendFailed(size_t message, int error) {
  const std::span<const OutboundSegment> segments = outboundSegments_[message];
  if (onSendError(outbound_.messages[message], segments[0], error)) return;
  shared_.counters[error == EAGAIN || error == ENOBUFS ? Counter::SendQueueFull : Counter::SendFailed]++;
  uint32_t mtu = 0;
  // An MTU has fallen since we asked. For UDP_SEGMENT, older kernels say so with EINVAL.
  if (error == EMSGSIZE || (error == EINVAL && segments.size() > 1)) {
    followChanges();
    network_.routes().forget(segments[0].path);
    mtu = network_.routes().find(segments[0].path).pathMtu;
    if (mtu == 0 || headerBytesBelowTcp(segments[0].path) + segments[0].length <= mtu) return;
    error = EMSGSIZE;
  }
  for (const OutboundSegment& segment : segments) failures_.add({segment.path, segment.seq, error, mtu});
}

}  // namespace widetcp
