// link/ moves segments between the fast path and the kernel's sockets. There are three links: UdpLink carries
// TCP in UDP, RawLink uses raw IP sockets, and PacketLink uses packet sockets. The last two derive from
// HostLink, which keeps the kernel's own TCP off their ports.
//
// Start with SocketLink below, the base of all three, which makes one recvmmsg or sendmmsg call for each
// batch. Then read udp_link.cc, the simplest link.
#pragma once

#include <array>
#include <list>

#include "fastpath/ingress.h"
#include "link/message.h"

namespace widetcp {

// A link uses this interface to have the event loop poll its sockets, so that it need not know libuv.
class SocketWatcher {
 public:
  virtual void watch(const Socket& socket) = 0;
  virtual void unwatch(const Socket& socket) = 0;

 protected:
  ~SocketWatcher() = default;
};

// Functions that can fail return an errno, or zero.
class SocketLink {
 public:
  SocketLink(Shared& shared, SocketWatcher& watcher) : shared_(shared), watcher_(watcher) {}
  SocketLink(const SocketLink&) = delete;
  virtual ~SocketLink();

  // Returns the sockets that the link receives on.
  const std::list<Socket>& sockets() const { return sockets_; }

  // Reads one batch from one of `sockets()` into the receive area.
  void receive(const Socket& socket, Ingress& ingress);
  // Clears the socket's error, and reads a batch of the ICMP errors that IP_RECVERR has queued.
  static void receiveErrors(const Socket& socket, Ingress& ingress);
  // A segment that the kernel refuses is counted and lost, as it might be on a wire.
  void send(std::span<const OutboundSegment> segments);

  // Tells the Segmenter how to build segments for `path`.
  virtual Egress egressFor(const Path& path) = 0;
  virtual int route(Path& path, int& mtu) { return findRoute(path, mtu); }
  // Keeps the kernel's own TCP off `path.local` and its port. `flags` are ReserveFlag bits.
  virtual int reservePort(const Path& path, uint32_t flags) = 0;
  virtual void releasePort(const Path& path) = 0;

 protected:
  struct BuiltMessage {
    const Socket* socket;
    size_t segments;
  };

  const Socket& addSocket(Socket socket);
  void removeSocket(const Socket& socket);

  // Passes the segments or the ICMP error in one received datagram to `ingress`.
  virtual void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) = 0;
  // Fills `message` with the first segment, or the first few. Returns the socket to send it on, and how many
  // segments it took.
  virtual BuiltMessage buildMessage(Message& message, std::span<const OutboundSegment> segments) = 0;
  virtual void onSendError(const Message& /*message*/, int /*error*/) {}

  Shared& shared_;

 private:
  void sendMessages(const Socket& socket, size_t first, size_t end);

  SocketWatcher& watcher_;
  std::list<Socket> sockets_;
  // The last recvmmsg overwrote `usedSlots_` message headers, so only those need preparing again. The next
  // may fill `offeredSlots_`, which shrinks as packets grow.
  size_t usedSlots_ = Capacity::BatchPackets;
  size_t offeredSlots_ = Capacity::BatchPackets;
  MessageBatch inbound_;
  MessageBatch outbound_;
};

}  // namespace widetcp
