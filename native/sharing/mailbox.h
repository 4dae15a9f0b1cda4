// A Mailbox is a Unix datagram socket, on which the members of a group pass each other segments. A message
// without any says only that the group has changed. A message that finds a full queue is lost.
#pragma once

#include <functional>
#include <map>
#include <vector>

#include "sharing/group.h"
#include "wire/tcp.h"

namespace widetcp {

struct PassedSegment {
  // Its path has the TCP ports.
  InboundSegment segment;
  ChecksumRule rule;
  // This says that the sender is about to give up its claim on the path.
  bool isReleased = false;
  // This says that the bytes are an `IcmpError`, and not a segment.
  bool isIcmpError = false;
};

class Mailbox {
 public:
  explicit Mailbox(const Group& group) : group_(group) {}

  // Returns an errno, or zero.
  int open();
  uint64_t name() const { return name_; }
  const Socket& socket() const { return socket_; }

  void add(size_t member, const PassedSegment& passed);
  // Sends what has been added.
  void flush();
  void notifyOthers();
  // Reads one message into `area`.
  void receive(std::span<uint8_t> area, const std::function<void(const PassedSegment&)>& onSegment) const;

 private:
  void send(size_t member, Bytes records) const;

  const Group& group_;
  uint64_t name_ = 0;
  Socket socket_;
  std::map<size_t, std::vector<uint8_t>> unsent_;
};

}  // namespace widetcp
