#include "link/send_failures.h"

#include <linux/neighbour.h>
#include <linux/sockios.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>

namespace widetcp {
namespace {

// A flow that finds a table full is not told, and relies on its retransmission timer.
constexpr size_t kMaxFlows = 65536;
constexpr size_t kSegmentsPerMeasurement = 32;
// The kernel charges about this much of a send buffer for a full-sized packet.
constexpr size_t kChargePerPacket = 2048;

bool isAboutRoute(int error) {
  return error == ENETUNREACH || error == EHOSTUNREACH || error == ENETDOWN || error == EADDRNOTAVAIL ||
         error == EACCES || error == EINVAL || error == ENODEV || error == ENXIO ||
         error == LinkError::RoutingRule;
}

}  // namespace

SendFailures::SendFailures(HostNetwork& network)
    : network_(network), signal_(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) {}

void SendFailures::moveReportsTo(Ingress& ingress) {
  for (size_t i = 0; i < Capacity::BatchSegments && !reports_.empty(); i++) {
    ingress.addSendFailure(reports_.front());
    reports_.pop_front();
  }
  eventfd_t count = 0;
  if (reports_.empty()) eventfd_read(signal_.fd(), &count);
}

void SendFailures::add(const SendFailure& failure) {
  if (isAboutRoute(failure.error)) {
    // A reset that belongs to no flow is never removed by `forget`.
    if (awaitingRoute_.size() >= kMaxFlows) awaitingRoute_.clear();
    awaitingRoute_[failure.path] = failure.seq;
  } else if (failure.error != EMSGSIZE && failure.error != LinkError::Ipsec) {
    // TCP takes a full queue or a firewall's verdict for a loss, as the kernel's own does.
    return;
  }
  report(failure);
}

void SendFailures::measureQueue(const Socket& socket, size_t segments) {
  unmeasuredSegments_ += segments;
  if (unmeasuredSegments_ < kSegmentsPerMeasurement) return;
  unmeasuredSegments_ = 0;
  std::erase(fillingSockets_, socket.fd());
  int queued = 0;
  if (ioctl(socket.fd(), SIOCOUTQ, &queued) != 0 || queued == 0) return;
  const int size = socket.get(SOL_SOCKET, SO_SNDBUF);
  if (queued > size / 4) fillingSockets_.push_back(socket.fd());
  maxNeighbours_ = static_cast<size_t>(size) / kChargePerPacket;
}

bool SendFailures::mustWait(const OutboundSegment& segment) {
  if (segment.egress.way == Way::kFrame) return false;
  const Route& route = network_.routes().find(segment.path, segment.egress.typeOfService);
  const NextHop hop = route.nextHop;
  if (route.error != 0 || route.isLocal || route.encapsulates || route.ipsec != IpsecVerdict::kNone ||
      !network_.interfaces().find(hop.interface).resolvesNeighbours) {
    return false;
  }
  const Neighbour neighbour = network_.neighbours().find(hop);
  if (neighbour.address) return false;
  if (!awaitingNeighbour_.contains(hop) && awaitingNeighbour_.size() >= maxNeighbours_) return true;
  awaitingNeighbour_.try_emplace(hop);
  // Only a packet makes the kernel begin to look for a neighbour.
  if ((neighbour.state & NUD_INCOMPLETE) == 0) return false;
  awaitNeighbour(hop, segment);
  return true;
}

void SendFailures::awaitNeighbour(const NextHop& hop, const OutboundSegment& segment) {
  if (withheldFlows_ < kMaxFlows && awaitingNeighbour_[hop].try_emplace(segment.path, segment.seq).second)
    withheldFlows_++;
}

void SendFailures::onChanges(const NetworkChanges& changes) {
  for (const NextHop& hop : changes.resolved) release(hop, 0);
  for (const NextHop& hop : changes.failed) release(hop, EHOSTUNREACH);
  if (!changes.routes) return;
  while (!awaitingNeighbour_.empty()) release(NextHop(awaitingNeighbour_.begin()->first), 0);
  std::erase_if(awaitingRoute_, [&](const auto& flow) {
    const bool hasRoute = network_.routes().find(flow.first).error == 0;
    if (hasRoute) report({flow.first, flow.second});
    return hasRoute;
  });
}

void SendFailures::report(const SendFailure& failure) {
  if (reports_.empty()) eventfd_write(signal_.fd(), 1);
  const bool isRepeat =
      !reports_.empty() && reports_.back().path == failure.path && reports_.back().error == failure.error;
  if (!isRepeat && reports_.size() < kMaxFlows) reports_.push_back(failure);
}

void SendFailures::release(const NextHop& hop, int error) {
  const auto entry = awaitingNeighbour_.extract(hop);
  if (entry.empty()) return;
  for (const auto& [path, seq] : entry.mapped()) report({path, seq, error});
  withheldFlows_ -= entry.mapped().size();
}

}  // namespace widetcp
