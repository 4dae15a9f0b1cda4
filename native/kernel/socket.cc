#include "kernel/socket.h"

#include <cerrno>

namespace widetcp {
namespace {

constexpr int kBufferBytes = 8 << 20;
constexpr uint32_t kFallbackMtu = 1280;
constexpr uint16_t kDiscardPort = 9;

int bindAddress(const Socket& socket, const Address& address, uint32_t scope) {
  const auto local = SocketAddress::of(socket.family(), address, 0, scope);
  return socket.isOpen() && bind(socket.fd(), &local.any, local.length()) == 0 ? 0 : errno;
}

}  // namespace

void Socket::enlargeBuffers() const {
  // The FORCE options may exceed net.core.rmem_max and wmem_max, but need CAP_NET_ADMIN.
  if (!set(SOL_SOCKET, SO_RCVBUFFORCE, kBufferBytes)) set(SOL_SOCKET, SO_RCVBUF, kBufferBytes);
  if (!set(SOL_SOCKET, SO_SNDBUFFORCE, kBufferBytes)) set(SOL_SOCKET, SO_SNDBUF, kBufferBytes);
}

SocketAddress SocketAddress::of(int family, const Address& address, uint16_t port, uint32_t scope) {
  SocketAddress result{.v6 = {}};
  if (family == AF_INET) {
    result.v4 = {AF_INET, htons(port), {htonl(address.words[3])}, {}};
  } else {
    result.v6 = {AF_INET6, htons(port), 0, {}, scope};
    address.storeV6(result.v6.sin6_addr.s6_addr);
  }
  return result;
}

SocketAddress SocketAddress::ofInterface(uint32_t index, uint16_t etherType) {
  return {.link = {AF_PACKET, htons(etherType), static_cast<int>(index), 0, 0, 0, {}}};
}

Address SocketAddress::address() const {
  return any.sa_family == AF_INET ? Address::v4(ntohl(v4.sin_addr.s_addr))
                                  : Address::v6(v6.sin6_addr.s6_addr);
}

int probeRoute(Path& path, uint32_t& mtu) {
  const Socket probe(familyOf(path.remote), SOCK_DGRAM, 0);
  if (const int error = bindAddress(probe, path.local, path.scope)) return error;
  const uint16_t port = path.udpPort != 0 ? static_cast<uint16_t>(path.udpPort) : kDiscardPort;
  auto address = SocketAddress::of(probe.family(), path.remote, port, path.scope);
  socklen_t addressLength = address.length();
  socklen_t mtuLength = sizeof mtu;
  const bool v4 = probe.family() == AF_INET;
  if (connect(probe.fd(), &address.any, addressLength) != 0 ||
      getsockname(probe.fd(), &address.any, &addressLength) != 0) {
    return errno;
  }
  // An emulator may lack the MTU option, so fall back to the IPv6 minimum.
  if (getsockopt(probe.fd(), v4 ? IPPROTO_IP : IPPROTO_IPV6, v4 ? IP_MTU : IPV6_MTU, &mtu, &mtuLength) != 0)
    mtu = kFallbackMtu;
  path.local = address.address();
  if (!v4) return 0;

  // A subnet's broadcast address can be bound, but cannot be an end of a connection. Connecting to it without
  // SO_BROADCAST fails with EACCES, which identifies it.
  const Socket self(AF_INET, SOCK_DGRAM, 0);
  const auto local = SocketAddress::of(AF_INET, path.local, kDiscardPort, 0);
  return connect(self.fd(), &local.any, local.length()) != 0 && errno == EACCES ? EADDRNOTAVAIL : 0;
}

int checkLocalAddress(const Address& address, uint32_t scope) {
  return bindAddress(Socket(familyOf(address), SOCK_DGRAM, 0), address, scope);
}

}  // namespace widetcp
