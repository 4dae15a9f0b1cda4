// What the links over kernel sockets have in common: one recvmmsg or sendmmsg per batch.
#pragma once

#include <array>
#include <vector>

#include "fastpath/ingress.h"
#include "link/socket.h"

namespace widetcp {

class SocketLink {
 public:
  explicit SocketLink(Shared& shared) : shared_(shared) {}
  SocketLink(const SocketLink&) = delete;
  virtual ~SocketLink() = default;

  const std::vector<Socket>& sockets() const { return sockets_; }

  // Reads one batch from one of `sockets()` into the receive area.
  void receive(const Socket& socket, Ingress& ingress);
  // Reads one batch of the ICMP errors that the kernel queued on a socket with IP_RECVERR.
  void receiveErrors(const Socket& socket, Ingress& ingress);
  // A segment that the kernel refuses is counted and lost, as it might be on a wire.
  void send(std::span<const OutboundSegment> segments);

  virtual ChecksumRule checksumRule() const = 0;
  // Keeps the kernel's own TCP off `path.local` and its port. Returns an errno, or zero.
  virtual int reservePort(const Path& path, bool pastTimeWait) = 0;
  virtual void releasePort(const Path& path) = 0;

 protected:
  // `path.local` is filled in only where the socket reports packet information.
  virtual void deliver(const Socket& socket, const Path& path, Bytes datagram, Ingress& ingress) = 0;
  virtual const Socket& socketFor(const Path& path) const = 0;

  Shared& shared_;
  std::vector<Socket> sockets_;

 private:
  struct Envelope {
    SocketAddress peer;
    iovec slot;
    alignas(cmsghdr) uint8_t control[CMSG_SPACE(sizeof(in6_pktinfo))];
  };

  void prepareSlot(size_t index);
  void address(size_t index, int family, const OutboundSegment& segment);
  void sendPrepared(const Socket& socket, size_t count);

  // Slots that the last recvmmsg changed.
  size_t usedSlots_ = Capacity::BatchPackets;
  std::array<mmsghdr, Capacity::BatchPackets> inbound_{};
  std::array<Envelope, Capacity::BatchPackets> inboundEnvelopes_{};
  std::array<mmsghdr, Capacity::BatchPackets> outbound_{};
  std::array<Envelope, Capacity::BatchPackets> outboundEnvelopes_{};
};

}  // namespace widetcp
