// link/ moves segments between the fast path and the kernel's sockets. There are three links: UdpLink carries
// TCP in UDP, RawLink uses raw IP sockets, and PacketLink adds packet sockets to those. The last two derive
// from HostLink, which keeps the kernel's own TCP off their ports.
//
// Start with SocketLink below, the base of all three, which makes one recvmmsg or sendmmsg call for each
// batch. Then read udp_link.cc, the simplest link.
#pragma once

#include <array>
#include <list>

#include "fastpath/ingress.h"
#include "link/message.h"
#include "link/send_failures.h"
#include "sharing/shared_port.h"

namespace widetcp {

// A link reads large packets into these buffers, which can be given to the application without a copy.
class PacketBuffers {
 public:
  static constexpr size_t kCount = 8;
  // Returns a buffer of `Capacity::SlotBytes`, or no bytes if there is no memory.
  virtual std::span<uint8_t> at(size_t index) = 0;

 protected:
  ~PacketBuffers() = default;
};

// Functions that can fail return an errno, or zero.
class SocketLink {
 public:
  SocketLink(Shared& shared, FlowTable& flows, SocketWatcher& watcher);
  SocketLink(const SocketLink&) = delete;
  virtual ~SocketLink();

  // Returns the sockets that the link receives on.
  const std::list<Socket>& sockets() const { return sockets_; }

  // Reads one batch from a socket that is being watched. Packets go into the receive area, or into `buffers`.
  void receive(const Socket& socket, PacketBuffers& buffers, Ingress& ingress);
  // Clears the socket's error, and reads a batch of the ICMP errors that IP_RECVERR has queued.
  void receiveErrors(const Socket& socket, Ingress& ingress);
  // A segment that the kernel refuses is counted and lost, as it might be on a wire.
  void send(std::span<const OutboundSegment> segments);

  // Call this before sending, so that nothing leaves on the strength of what was true a turn ago.
  void followChanges();
  // Tells the Segmenter how to build the segments, or reports why they cannot be sent.
  Egress egressFor(const SendRequest& request);
  // Finds the MTU for a new connection, and fills in an unspecified local address and its scope.
  int route(Path& path, uint32_t& mtu);
  // Returns the `Offload` that bulk data on `path` would get now.
  int offloadFor(const Path& path);
  bool canSeeIpsec() { return network_.ipsec().isVisible(); }
  // Returns the `SegmentOwner` of what arrives on `path`.
  virtual int ownerOf(const Path& /*path*/) { return SegmentOwner::Us; }
  void onFlowBegan(const Path& path);
  virtual void onFlowEnded(const Path& path);
  // Keeps the kernel's own TCP off `path.local` and its port. `flags` are ReserveFlag bits.
  virtual int reservePort(const Path& path, uint32_t flags) = 0;
  virtual void releasePort(const Path& path) = 0;
  // Says whether a server now listens on a reserved port. `listening` is a `Listening`.
  virtual int setListening(const Path& path, int listening) = 0;
  // Returns the `OtherStacks` on the local end of `path`.
  virtual int otherStacks(const Path& path) {
    return otherListenerFor(path) != kNobody ? OtherStacks::Listening : OtherStacks::None;
  }
  // Returns the member that would take a SYN on `path`, if that is another stack, or else `kNobody`.
  virtual size_t otherListenerFor(const Path& path) = 0;
  // Gives that member a SYN whose path we are about to let go. Returns false if there is none.
  bool passOn(const Path& path, Bytes syn);
  // Sends a reset by the plainest way. It is safe in a signal handler. Returns false if the queue is full.
  bool sendReset(const Path& path, uint32_t seq);

 protected:
  struct BuiltMessage {
    const Socket* socket;
    size_t segments;
  };

  const Socket& addSocket(Socket socket);
  void removeSocket(const Socket& socket);
  void removeSharedPort(const SharedPort* port);

  // Returns our place in the group that shares the local end of `path`, if there is one.
  virtual SharedPort* sharedPortOf(const Path& path) = 0;
  // Takes a segment for a shared port, from the kernel or from another member.
  virtual void deliverShared(SharedPort& port, const PassedSegment& arrived, Ingress& ingress) = 0;
  virtual void followShares(SharedPort& /*port*/) {}

  // Passes the segments or the ICMP error in one received datagram to `ingress`.
  virtual void deliver(const Socket& socket, const Message& message, Bytes datagram, Ingress& ingress) = 0;
  // Fills `message` with the first segment, or the first few. Returns the socket to send it on, and how many
  // segments it took.
  virtual BuiltMessage buildMessage(Message& message, std::span<const OutboundSegment> segments) = 0;
  // Returns true if it has sent the segment in another way.
  virtual bool onSendError(const Message& /*message*/, const OutboundSegment& /*segment*/, int /*error*/) {
    return false;
  }

  // `route` is null for a small segment that the kernel may be left to route, unless `routesEverySegment_` is
  // set.
  virtual Egress egressOn(const Route* route, const SendRequest& request) = 0;
  virtual int offloadOn(const Route& route) = 0;
  // Returns the errno or `LinkError` that keeps this link from using a route, or zero.
  virtual int errorOn(const Route& route);
  virtual void onNetworkChanged(const NetworkChanges& /*changes*/) {}
  void onIcmp(const IcmpError& error);

  Shared& shared_;
  FlowTable& flows_;
  SocketWatcher& watcher_;
  std::list<SharedPort> sharedPorts_;
  ChecksumRule plainChecksum_ = ChecksumRule::kStandard;
  HostNetwork network_;
  SendFailures failures_{network_};
  bool routesEverySegment_ = false;

 private:
  size_t prepareSlots(PacketBuffers& buffers);
  void receivePackets(const Socket& socket, PacketBuffers& buffers, Ingress& ingress);
  void passIcmp(const IcmpError& error);
  void takeIcmp(Bytes passed, Ingress& ingress);
  void sendMessages(const Socket& socket, size_t first, size_t end);
  void onSendFailed(size_t message, int error);

  std::list<Socket> sockets_;
  // The receive area is cut into fewer and larger slots once a packet has not fitted in one.
  size_t slots_ = Capacity::BatchPackets;
  // Only the first `usedSlots_` messages need preparing again for the receive area. The next recvmmsg
  // may fill `offeredSlots_`, which shrinks as packets grow.
  size_t usedSlots_ = Capacity::BatchPackets;
  size_t offeredSlots_ = Capacity::BatchPackets;
  MessageBatch inbound_;
  MessageBatch outbound_;
  std::array<std::span<const OutboundSegment>, Capacity::BatchPackets> outboundSegments_;
};

}  // namespace widetcp
