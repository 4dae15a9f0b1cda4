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

// A failure that more descriptors would mend keeps its own code.
int sharingError(int error) { return error == EMFILE || error == ENFILE ? error : LinkError::Sharing; }

}  // namespace

int HostLink::reservePort(const Path& path, uint32_t flags) {
  const uint16_t port = path.localPort();
  const auto added = reservations_.emplace(port, Reservation{path.local, path.scope, {}});
  int error = bindListener(added->second, port, flags);
  if (error == 0) error = added->second.shared != nullptr ? refilter() : addToFilter(port);
  if (error == 0) return 0;
  removeSharedPort(added->second.shared);
  reservations_.erase(added);
  return error;
}

// A group's first member binds without SO_REUSEPORT, which shows that nobody outside the group has the port.
// The kernel lets the others in only if they are the same user's.
int HostLink::bindListener(Reservation& reservation, uint16_t port, uint32_t flags) {
  const Socket& listener = reservation.socket = Socket(familyOf(reservation.address), SOCK_STREAM, 0);
  const auto address = SocketAddress::of(listener.family(), reservation.address, port, reservation.scope);
  const auto bindAndListen = [&](bool joins) {
    const bool ready =
        listener.isOpen() && dropAllSegments(listener) &&
        ((flags & ReserveFlag::PastTimeWait) == 0 || listener.set(SOL_SOCKET, SO_REUSEADDR, 1)) &&
        (!joins || listener.set(SOL_SOCKET, SO_REUSEPORT, 1)) &&
        (listener.family() == AF_INET || listener.set(IPPROTO_IPV6, IPV6_V6ONLY, 1)) &&
        bind(listener.fd(), &address.any, address.length()) == 0 && listen(listener.fd(), 1) == 0;
    return ready ? 0 : errno;
  };
  if (!listener.isOpen() || (flags & ReserveFlag::Listen) == 0) return bindAndListen(false);

  const bool reusePort = (flags & ReserveFlag::ReusePort) != 0;
  const int listening = reusePort ? Listening::Shared : Listening::Alone;
  SharedPort& shared = sharedPorts_.emplace_back(watcher_);
  const int openError = shared.open({kProtocolTcp, reservation.address, reservation.scope, port}, reusePort);
  const bool joins = openError == 0 && shared.group().hasOthers();
  const bool isRefused = joins && ((flags & ReserveFlag::Unused) != 0 || !shared.group().admits(listening));
  int error = isRefused ? EADDRINUSE : bindAndListen(joins);
  if (error == 0 && (joins || reusePort))
    error = openError != 0 ? sharingError(openError) : join(reservation, shared, listening);
  if (reservation.shared == nullptr) removeSharedPort(&shared);
  return error;
}

// Starts a group for a port that has been ours alone.
int HostLink::share(Reservation& reservation, uint16_t port, int listening) {
  SharedPort& shared = sharedPorts_.emplace_back(watcher_);
  int error = shared.open({kProtocolTcp, reservation.address, reservation.scope, port}, true);
  error = error != 0 ? sharingError(error) : join(reservation, shared, listening);
  if (error != 0) removeSharedPort(&shared);
  return error != 0 ? error : refilter();
}

int HostLink::join(Reservation& reservation, SharedPort& shared, int listening) {
  reservation.socket.set(SOL_SOCKET, SO_REUSEPORT, 1);
  const auto claimFlows = [&] {
    for (const auto& [path, flow] : flows_) {
      if (reservationOf(path) == &reservation) shared.claims().add(path);
    }
  };
  if (const int error = shared.join(listening, claimFlows)) return sharingError(error);
  reservation.shared = &shared;
  return 0;
}

// A server that closes starts a group too, so that a successor can listen while its connections finish.
int HostLink::setListening(const Path& path, int listening) {
  Reservation* reservation = reservationOf(path);
  if (reservation == nullptr) return 0;
  // A server for one address cannot take a share of every address's SYNs.
  if (listening == Listening::Shared && reservation->address != path.local) listening = Listening::Alone;
  if (reservation->shared == nullptr)
    return listening == Listening::Alone ? 0 : share(*reservation, path.localPort(), listening);
  if (!reservation->shared->setListening(listening)) return EADDRINUSE;
  followShares(*reservation->shared);
  return 0;
}

int HostLink::otherStacks(const Path& path) {
  const SharedPort* port = sharedPortOf(path);
  if (port == nullptr || !port->group().hasOthers()) return OtherStacks::None;
  return port->group().othersListen() ? OtherStacks::Listening : OtherStacks::Draining;
}

size_t HostLink::otherListenerFor(const Path& path) {
  const SharedPort* port = sharedPortOf(path);
  if (port == nullptr || !port->group().othersListen()) return kNobody;
  const size_t taker = port->group().takerOf(bucketOf(path.remotePort()));
  return taker == port->group().self() ? kNobody : taker;
}

void HostLink::releasePort(const Path& path) {
  const auto [first, last] = reservations_.equal_range(path.localPort());
  const auto found = std::find_if(first, last, [&](const auto& entry) {
    return entry.second.address == path.local && entry.second.scope == path.scope;
  });
  if (found == last) return;
  const SharedPort* shared = found->second.shared;
  // The kernel's listener goes first, so that whoever finds the group empty also finds the port free.
  reservations_.erase(found);
  if (shared == nullptr) return;
  removeSharedPort(shared);
  // The port is still busy with the other members' segments.
  refilter();
}

HostLink::Reservation* HostLink::reservationOf(const Path& path) {
  const Address& local = path.local;
  const uint16_t port = path.localPort();
  for (auto entry = reservations_.lower_bound(port); entry != reservations_.end() && entry->first == port;
       ++entry) {
    Reservation& reservation = entry->second;
    if ((reservation.address == local && (!local.isLinkLocal() || reservation.scope == path.scope)) ||
        (reservation.address.isUnspecified() && reservation.address.isV4() == local.isV4())) {
      return &reservation;
    }
  }
  return nullptr;
}

SharedPort* HostLink::sharedPortOf(const Path& path) {
  const Reservation* reservation = reservationOf(path);
  return reservation != nullptr ? reservation->shared : nullptr;
}

// Attaching a filter is slow, so it is replaced only when a port falls outside it. The filter may therefore
// accept ports that are not ours, and `deliverPacket` checks each against the reservations.
int HostLink::addToFilter(uint16_t port) {
  const auto holdsPort = [&](PortRange range) { return range.first <= port && port <= range.last; };
  const bool isAccepted = std::ranges::any_of(filter_.ranges, holdsPort) &&
                          std::ranges::find(filter_.shares, port, &PortShare::port) == filter_.shares.end();
  return isAccepted ? 0 : refilter();
}

void HostLink::followShares(SharedPort& port) {
  if (port.wantedBuckets() != port.filtered()) refilter();
}

int HostLink::refilter() {
  std::vector<uint16_t> ports;
  ports.reserve(reservations_.size());
  filter_.shares.clear();
  for (const auto& [port, reservation] : reservations_) {
    ports.push_back(port);
    // A filter does not look at addresses, so a port that has several of one family is accepted whole.
    const bool v4 = reservation.address.isV4();
    const auto [first, last] = reservations_.equal_range(port);
    const auto isOfFamily = [&](const auto& entry) { return entry.second.address.isV4() == v4; };
    if (reservation.shared != nullptr && std::count_if(first, last, isOfFamily) == 1)
      filter_.shares.push_back({port, v4, reservation.shared->wantedBuckets()});
  }
  filter_.ranges = coverPorts(ports);
  if (!applyFilter()) {
    filter_ = {};
    return errno;
  }
  for (const auto& [port, reservation] : reservations_) {
    if (reservation.shared != nullptr) reservation.shared->onFiltered(reservation.shared->wantedBuckets());
  }
  return 0;
}

void HostLink::deliverPacket(const IpPacket& packet, const Arrival& arrival, Ingress& ingress) {
  if (packet.protocol != kProtocolTcp) {
    if (const auto error = ingress.addIcmpPacket(packet, arrival.scope)) onIcmp(*error);
    return;
  }
  if (packet.payload.size() < 4) return;
  const InboundSegment segment{pathOf(packet, arrival.scope), packet.payload, packet.header, arrival.hopLimit,
                               arrival.typeOfService};
  const Reservation* reservation = reservationOf(segment.path);
  // Any other segment is the kernel's, or another stack's: it must be neither answered nor captured.
  if (reservation != nullptr && isOurs(reservation->shared, {segment, arrival.rule}))
    ingress.addSegment(segment, arrival.rule, arrival.detector);
}

void HostLink::deliverShared(SharedPort& port, const PassedSegment& arrived, Ingress& ingress) {
  if (isOurs(&port, arrived)) ingress.addSegment(arrived.segment, arrived.rule);
}

bool HostLink::isOurs(SharedPort* port, const PassedSegment& arrived) {
  return port == nullptr || arrived.segment.bytes.size() < kTcpHeaderBytes ||
         flows_.find(arrived.segment.path) != nullptr || port->takesCopy(arrived);
}

Path HostLink::pathOf(const IpPacket& segment, uint32_t interface) {
  Path path{segment.destination, segment.source, portsOfInbound(segment.payload)};
  if (path.needsScope()) path.scope = interface;
  return path;
}

}  // namespace widetcp
