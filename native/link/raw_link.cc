#include "link/raw_link.h"

#include <algorithm>
#include <cerrno>

namespace widetcp {

int RawLink::open() {
  for (const int family : {AF_INET, AF_INET6}) {
    Socket socket(family, SOCK_RAW, IPPROTO_TCP);
    if (!socket.isOpen() && family == AF_INET6 && errno == EAFNOSUPPORT) break;
    if (!socket.isOpen() || !attachPortFilter(socket, {})) return errno;
    const bool ready = family == AF_INET ? socket.set(IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE)
                                         : socket.set(IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE) &&
                                               socket.set(IPPROTO_IPV6, IPV6_RECVPKTINFO, 1);
    if (!ready) return errno;
    socket.enlargeQueues();
    sockets_.push_back(std::move(socket));

    Socket icmp(family, SOCK_RAW, family == AF_INET ? kProtocolIcmp : kProtocolIcmpV6);
    if (!icmp.isOpen() || !attachIcmpFilter(icmp)) return errno;
    if (family == AF_INET6 && !icmp.set(IPPROTO_IPV6, IPV6_RECVPKTINFO, 1)) return errno;
    sockets_.push_back(std::move(icmp));
  }
  return 0;
}

int RawLink::reservePort(const Path& path, bool pastTimeWait) {
  Socket guard(familyOf(path.local), SOCK_STREAM, 0);
  const auto address = SocketAddress::of(guard.family(), path.local, path.localPort(), path.scope);
  const bool ready = guard.isOpen() && attachPortFilter(guard, {}) &&
                     (!pastTimeWait || guard.set(SOL_SOCKET, SO_REUSEADDR, 1)) &&
                     (guard.family() == AF_INET || guard.set(IPPROTO_IPV6, IPV6_V6ONLY, 1)) &&
                     bind(guard.fd(), &address.any, address.length()) == 0 && listen(guard.fd(), 1) == 0;
  if (!ready) return errno;
  const auto added = guards_.emplace(path.localPort(), Guard{path.local, std::move(guard)});
  const int error = admit(path.localPort());
  if (error != 0) guards_.erase(added);
  return error;
}

void RawLink::releasePort(const Path& path) {
  const auto [first, last] = guards_.equal_range(path.localPort());
  const auto found =
      std::find_if(first, last, [&](const auto& entry) { return entry.second.address == path.local; });
  if (found != last) guards_.erase(found);
}

// Attaching a filter is slow, so it is replaced only when a port falls outside it. `owns` has the last word.
int RawLink::admit(uint16_t port) {
  const auto holdsPort = [&](PortRange range) { return range.first <= port && port <= range.last; };
  if (std::any_of(admitted_.begin(), admitted_.end(), holdsPort)) return 0;
  std::vector<uint16_t> ports;
  ports.reserve(guards_.size());
  for (const auto& entry : guards_) ports.push_back(entry.first);
  admitted_ = coverPorts(ports);
  for (const Socket& socket : sockets_) {
    if (socket.protocol() == IPPROTO_TCP && !attachPortFilter(socket, admitted_)) {
      admitted_.clear();
      return errno;
    }
  }
  return 0;
}

bool RawLink::owns(const Address& address, uint16_t port) const {
  const auto [first, last] = guards_.equal_range(port);
  return std::any_of(first, last, [&](const auto& entry) {
    const Address& guarded = entry.second.address;
    return guarded == address || (guarded.isUnspecified() && guarded.isV4() == address.isV4());
  });
}

void RawLink::deliver(const Socket& socket, const Path& path, Bytes datagram, Ingress& ingress) {
  IpPacket packet{path.remote, path.local, static_cast<uint8_t>(socket.protocol()), {}, datagram};
  const bool malformed = socket.family() == AF_INET ? parseIp(datagram, packet).has_value()
                                                    : path.local.isV4() || path.remote.isV4();
  if (malformed) {
    shared_.counters[Counter::BadIpHeader]++;
  } else if (packet.protocol != kProtocolTcp) {
    ingress.addIcmpPacket(packet, path.scope);
  } else if (packet.payload.size() >= 4 && owns(packet.destination, load16(&packet.payload[2]))) {
    // Any other segment is the kernel's, or another stack's: it must be neither answered nor captured.
    ingress.addSegment({{packet.destination, packet.source, 0, 0, path.scope}, packet.payload, packet.header},
                       checksumRule());
  }
}

// Each family has its TCP socket and then its ICMP socket.
const Socket& RawLink::socketFor(const Path& path) const {
  return path.remote.isV4() ? sockets_.front() : sockets_[sockets_.size() - 2];
}

}  // namespace widetcp
