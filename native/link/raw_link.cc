#include "link/raw_link.h"

#include <algorithm>
#include <cerrno>

namespace widetcp {

int RawLink::open() {
  for (const int family : {AF_INET, AF_INET6}) {
    const bool v4 = family == AF_INET;
    for (const int protocol : {kProtocolTcp, v4 ? kProtocolIcmp : kProtocolIcmpV6}) {
      Socket socket(family, SOCK_RAW, protocol);
      if (!socket.isOpen()) return !v4 && errno == EAFNOSUPPORT ? 0 : errno;
      const bool ready = attachRawFilter(socket, {}) &&
                         (v4 ? socket.set(IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE)
                             : socket.set(IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE) &&
                                   socket.set(IPPROTO_IPV6, IPV6_RECVPKTINFO, 1));
      if (!ready) return errno;
      const Socket& added = addSocket(std::move(socket));
      if (protocol != kProtocolTcp) continue;
      added.enlargeBuffers();
      tcpSockets_.push_back(&added);
    }
  }
  return 0;
}

bool RawLink::filterPorts(const PortRanges& ranges) {
  return std::all_of(tcpSockets_.begin(), tcpSockets_.end(),
                     [&](const Socket* socket) { return attachRawFilter(*socket, ranges); });
}

void RawLink::deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) {
  const Path path = message.path();
  IpPacket packet{path.remote, path.local, static_cast<uint8_t>(socket.protocol()), {}, datagram};
  const bool malformed = socket.family() == AF_INET ? parseIp(datagram, packet).has_value()
                                                    : path.local.isV4() || path.remote.isV4();
  if (malformed) {
    shared_.counters[Counter::BadIpHeader]++;
  } else {
    deliverPacket(packet, path.scope, ChecksumRule::kPartial, false, ingress);
  }
}

SocketLink::BuiltMessage RawLink::buildMessage(Message& message, std::span<const OutboundSegment> segments) {
  const Path& path = segments[0].path;
  const Socket* socket = path.remote.isV4() ? tcpSockets_.front() : tcpSockets_.back();
  message.setBuffers(segments[0].parts);
  message.setPath(socket->family(), path, segments[0].egress.typeOfService);
  return {socket, 1};
}

}  // namespace widetcp
