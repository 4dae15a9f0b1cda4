#include "link/udp_link.h"

#include <cerrno>

namespace widetcp {

int UdpLink::open(uint16_t& port) {
  Socket socket(AF_INET6, SOCK_DGRAM, 0);
  if (!socket.isOpen()) socket = Socket(AF_INET, SOCK_DGRAM, 0);
  auto address = SocketAddress::of(socket.family(), {}, port, 0);
  socklen_t length = address.length();
  const bool ready =
      socket.isOpen() && socket.set(IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE) &&
      socket.set(IPPROTO_IP, IP_RECVERR, 1) &&
      (socket.family() == AF_INET
           ? socket.set(IPPROTO_IP, IP_PKTINFO, 1)
           : socket.set(IPPROTO_IPV6, IPV6_V6ONLY, 0) && socket.set(IPPROTO_IPV6, IPV6_RECVERR, 1) &&
                 socket.set(IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE) &&
                 socket.set(IPPROTO_IPV6, IPV6_RECVPKTINFO, 1)) &&
      bind(socket.fd(), &address.any, length) == 0 && getsockname(socket.fd(), &address.any, &length) == 0;
  if (!ready) return errno;
  socket.enlargeQueues();
  port = address.port();
  sockets_.push_back(std::move(socket));
  return 0;
}

}  // namespace widetcp
