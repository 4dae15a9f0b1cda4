// What the links over kernel sockets have in common: one recvmmsg or sendmmsg per batch.
#pragma once

#include <array>
#include <list>

#include "fastpath/ingress.h"
#include "link/message.h"

namespace widetcp {

// The event loop, as a link sees it.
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

  // The sockets that receive.
  const std::list<Socket>& sockets() const { return sockets_; }

  // Reads one batch from one of `sockets()` into the receive area.
  void receive(const Socket& socket, Ingress& ingress);
  // Clears the socket's error, and reads a batch of the ICMP errors that IP_RECVERR has queued.
  static void receiveErrors(const Socket& socket, Ingress& ingress);
  // A segment that the kernel refuses is counted and lost, as it might be on a wire.
  void send(std::span<const OutboundSegment> segments);

  virtual Egress egressFor(const Path& path) = 0;
  virtual int route(Path& path, int& mtu) { return findRoute(path, mtu); }
  // Keeps the kernel's own TCP off `path.local` and its port. `flags` are ReserveFlag bits.
  virtual int reservePort(const Path& path, uint32_t flags) = 0;
  virtual void releasePort(const Path& path) = 0;

 protected:
  struct Framed {
    const Socket* socket;
    size_t segments;
  };

  const Socket& addSocket(Socket socket);
  void removeSocket(const Socket& socket);

  virtual void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) = 0;
  // Makes one message of the first segment, or of the first few.
  virtual Framed frame(Message& message, std::span<const OutboundSegment> segments) = 0;
  virtual void onRefused(const Message& /*message*/, int /*error*/) {}

  Shared& shared_;

 private:
  void sendFramed(const Socket& socket, size_t first, size_t end);

  SocketWatcher& watcher_;
  std::list<Socket> sockets_;
  // Slots that the last recvmmsg changed, and how many the next may fill.
  size_t usedSlots_ = Capacity::BatchPackets;
  size_t offeredSlots_ = Capacity::BatchPackets;
  MessageBatch inbound_;
  MessageBatch outbound_;
};

}  // namespace widetcp
