#include "link/host_link.h"

#include <netinet/tcp.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

namespace widetcp {
namespace {

// Requires the TCP MD5 signature option with a random key. No peer knows the key, so the kernel silently
// drops every segment.
bool requireMd5Signature(const Socket& socket) {
  tcp_md5sig signature{};
  signature.tcpm_addr.ss_family = static_cast<sa_family_t>(socket.family());
  // A prefix of length zero matches every peer.
  signature.tcpm_flags = TCP_MD5SIG_FLAG_PREFIX;
  signature.tcpm_keylen = 16;
  // The system call is made directly because the getrandom wrapper needs glibc 2.25.
  return syscall(SYS_getrandom, signature.tcpm_key, signature.tcpm_keylen, 0) > 0 &&
         setsockopt(socket.fd(), IPPROTO_TCP, TCP_MD5SIG_EXT, &signature, sizeof signature) == 0;
}

// Makes a kernel listener drop its segments, by the first method that works. Recent kernels need
// CAP_NET_ADMIN for a filter on a TCP socket, and some are built without MD5 signatures. The last resort, a
// minimum hop limit, stops all but a neighbour that sends with 255.
bool dropAllSegments(const Socket& socket) {
  return attachDropFilter(socket) || requireMd5Signature(socket) ||
         (socket.family() == AF_INET ? socket.set(IPPROTO_IP, IP_MINTTL, UINT8_MAX)
                                     : socket.set(IPPROTO_IPV6, IPV6_MINHOPCOUNT, UINT8_MAX));
}

}  // namespace

int HostLink::reservePort(const Path& path, uint32_t flags) {
  const bool reusePort = (flags & ReserveFlag::ReusePort) != 0;
  Socket listener(familyOf(path.local), SOCK_STREAM, 0);
  const auto address = SocketAddress::of(listener.family(), path.local, path.localPort(), path.scope);
  const bool ready =
      listener.isOpen() && dropAllSegments(listener) &&
      ((flags & ReserveFlag::PastTimeWait) == 0 || listener.set(SOL_SOCKET, SO_REUSEADDR, 1)) &&
      (!reusePort || listener.set(SOL_SOCKET, SO_REUSEPORT, 1)) &&
      (listener.family() == AF_INET || listener.set(IPPROTO_IPV6, IPV6_V6ONLY, 1)) &&
      bind(listener.fd(), &address.any, address.length()) == 0 && listen(listener.fd(), 1) == 0;
  if (!ready) return errno;
  const auto added = reservations_.emplace(
      path.localPort(), Reservation{path.local, path.scope, std::move(listener), reusePort});
  const int error = reusePort ? 0 : addToFilter(path.localPort());
  if (error != 0) reservations_.erase(added);
  return error;
}

void HostLink::releasePort(const Path& path) {
  const auto [first, last] = reservations_.equal_range(path.localPort());
  const auto found = std::find_if(first, last, [&](const auto& entry) {
    return entry.second.address == path.local && entry.second.scope == path.scope;
  });
  if (found != last) reservations_.erase(found);
}

bool HostLink::isSharedPort(uint16_t port) const {
  const auto [first, last] = reservations_.equal_range(port);
  return std::any_of(first, last, [](const auto& entry) { return entry.second.reusePort; });
}

// Attaching a filter is slow, so it is replaced only when a port falls outside it. The filter may therefore
// accept ports that are not ours, and `deliverPacket` checks each against the reservations.
int HostLink::addToFilter(uint16_t port) {
  const auto holdsPort = [&](PortRange range) { return range.first <= port && port <= range.last; };
  if (std::any_of(filterRanges_.begin(), filterRanges_.end(), holdsPort)) return 0;
  std::vector<uint16_t> ports;
  ports.reserve(reservations_.size());
  for (const auto& [reservedPort, reservation] : reservations_) {
    if (!reservation.reusePort) ports.push_back(reservedPort);
  }
  filterRanges_ = coverPorts(ports);
  if (filterPorts(filterRanges_)) return 0;
  filterRanges_.clear();
  return errno;
}

void HostLink::deliverPacket(const IpPacket& packet, const Arrival& arrival, Ingress& ingress) {
  if (packet.protocol != kProtocolTcp) {
    if (const auto error = ingress.addIcmpPacket(packet, arrival.scope)) onIcmp(*error);
    return;
  }
  if (packet.payload.size() < 4) return;
  const Address& local = packet.destination;
  const uint16_t port = load16(&packet.payload[2]);
  for (auto entry = reservations_.lower_bound(port); entry != reservations_.end() && entry->first == port;
       ++entry) {
    const Reservation& reservation = entry->second;
    const bool covers =
        (reservation.address == local && (!local.isLinkLocal() || reservation.scope == arrival.scope)) ||
        (reservation.address.isUnspecified() && reservation.address.isV4() == local.isV4());
    if (covers && reservation.reusePort == arrival.reusePort) {
      Path path{local, packet.source};
      if (path.needsScope()) path.scope = arrival.scope;
      return ingress.addSegment({path, packet.payload, packet.header}, arrival.rule, arrival.detector);
    }
  }
  // Any other segment is the kernel's, or another stack's: it must be neither answered nor captured.
}

}  // namespace widetcp
