// SendFailures tells TypeScript which flows the host could not send for, and when it is worth trying again.
// Sending never calls back into JavaScript, so the reports wait for the next turn of the event loop.
#pragma once

#include <deque>

#include "fastpath/ingress.h"
#include "kernel/host_network.h"

namespace widetcp {

class SendFailures {
 public:
  explicit SendFailures(HostNetwork& network);

  // This descriptor is readable while a report is waiting.
  const Socket& signal() const { return signal_; }
  void moveReportsTo(Ingress& ingress);

  // Reports the failure. If a change of route could mend it, the flow is told when one has.
  void add(const SendFailure& failure);
  void report(const SendFailure& failure);
  // The segment's flow is told when the neighbour answers, or fails to.
  void awaitNeighbour(const NextHop& hop, const OutboundSegment& segment);
  void forget(const Path& path) { awaitingRoute_.erase(path); }

  // A packet that waits for ARP or Neighbor Discovery is charged to its socket, which all flows share. Call
  // this after sending `segments` on it, so that absent neighbours cannot fill the socket's buffer.
  void measureQueue(const Socket& socket, size_t segments);
  // Returns true if the segment must not be sent. Its flow is told when the neighbour answers, or fails to.
  bool withholds(const OutboundSegment& segment) { return !fillingSockets_.empty() && mustWait(segment); }

  void onChanges(const NetworkChanges& changes);

 private:
  // Each flow has the sequence number of the segment that was not sent.
  using Flows = std::map<Path, uint32_t>;

  bool mustWait(const OutboundSegment& segment);
  void release(const NextHop& hop, int error);

  HostNetwork& network_;
  Socket signal_;
  std::deque<SendFailure> reports_;
  Flows awaitingRoute_;
  std::map<NextHop, Flows> awaitingNeighbour_;
  size_t withheldFlows_ = 0;
  size_t unmeasuredSegments_ = 0;
  // These are the descriptors whose send buffers were over a quarter full when last measured.
  std::vector<int> fillingSockets_;
  size_t maxNeighbours_ = 0;
};

}  // namespace widetcp
