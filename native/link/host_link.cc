#include "link/host_link.h"

#include <netinet/tcp.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

namespace widetcp {
namespace {

// The kernel drops, in silence, every segment that lacks the signature of a key that nobody knows.
bool demandSignature(const Socket& socket) {
  tcp_md5sig signature{};
  signature.tcpm_addr.ss_family = static_cast<sa_family_t>(socket.family());
  // A prefix of length zero is every peer.
  signature.tcpm_flags = TCP_MD5SIG_FLAG_PREFIX;
  signature.tcpm_keylen = 16;
  // The wrapper for this call would need glibc 2.25.
  return syscall(SYS_getrandom, signature.tcpm_key, signature.tcpm_keylen, 0) > 0 &&
         setsockopt(socket.fd(), IPPROTO_TCP, TCP_MD5SIG_EXT, &signature, sizeof signature) == 0;
}

// Recent kernels want CAP_NET_ADMIN for a filter on a TCP socket, and some are built without signatures.
// The last resort stops all but a neighbour that sends with a hop limit of 255.
bool deafen(const Socket& socket) {
  return attachDropFilter(socket) || demandSignature(socket) ||
         (socket.family() == AF_INET ? socket.set(IPPROTO_IP, IP_MINTTL, UINT8_MAX)
                                     : socket.set(IPPROTO_IPV6, IPV6_MINHOPCOUNT, UINT8_MAX));
}

}  // namespace

int HostLink::reservePort(const Path& path, uint32_t flags) {
  const bool reused = (flags & ReserveFlag::ReusePort) != 0;
  Socket guard(familyOf(path.local), SOCK_STREAM, 0);
  const auto address = SocketAddress::of(guard.family(), path.local, path.localPort(), path.scope);
  const bool ready = guard.isOpen() && deafen(guard) &&
                     ((flags & ReserveFlag::PastTimeWait) == 0 || guard.set(SOL_SOCKET, SO_REUSEADDR, 1)) &&
                     (!reused || guard.set(SOL_SOCKET, SO_REUSEPORT, 1)) &&
                     (guard.family() == AF_INET || guard.set(IPPROTO_IPV6, IPV6_V6ONLY, 1)) &&
                     bind(guard.fd(), &address.any, address.length()) == 0 && listen(guard.fd(), 1) == 0;
  if (!ready) return errno;
  const auto added = guards_.emplace(path.localPort(), Guard{path.local, std::move(guard), reused});
  const int error = reused ? 0 : admit(path.localPort());
  if (error != 0) guards_.erase(added);
  return error;
}

void HostLink::releasePort(const Path& path) {
  const auto [first, last] = guards_.equal_range(path.localPort());
  const auto found =
      std::find_if(first, last, [&](const auto& entry) { return entry.second.address == path.local; });
  if (found != last) guards_.erase(found);
}

bool HostLink::isReused(uint16_t port) const {
  const auto [first, last] = guards_.equal_range(port);
  return std::any_of(first, last, [](const auto& entry) { return entry.second.reused; });
}

// Attaching a filter is slow, so it is replaced only when a port falls outside it. The guards have the last
// word.
int HostLink::admit(uint16_t port) {
  const auto holdsPort = [&](PortRange range) { return range.first <= port && port <= range.last; };
  if (std::any_of(admitted_.begin(), admitted_.end(), holdsPort)) return 0;
  std::vector<uint16_t> ports;
  ports.reserve(guards_.size());
  for (const auto& [guarded, guard] : guards_) {
    if (!guard.reused) ports.push_back(guarded);
  }
  admitted_ = coverPorts(ports);
  if (filterPorts(admitted_)) return 0;
  admitted_.clear();
  return errno;
}

void HostLink::deliverPacket(const IpPacket& packet, uint32_t scope, ChecksumRule rule, bool reusedPort,
                             Ingress& ingress) {
  if (packet.protocol != kProtocolTcp) return ingress.addIcmpPacket(packet, scope);
  if (packet.payload.size() < 4) return;
  const Address& local = packet.destination;
  const uint16_t port = load16(&packet.payload[2]);
  for (auto entry = guards_.lower_bound(port); entry != guards_.end() && entry->first == port; ++entry) {
    const Guard& guard = entry->second;
    const bool covers =
        guard.address == local || (guard.address.isUnspecified() && guard.address.isV4() == local.isV4());
    if (covers && guard.reused == reusedPort) {
      const Path path{local, packet.source, 0, 0, packet.source.isLinkLocal() ? scope : 0};
      return ingress.addSegment({path, packet.payload, packet.header}, rule);
    }
  }
  // Any other segment is the kernel's, or another stack's: it must be neither answered nor captured.
}

}  // namespace widetcp
