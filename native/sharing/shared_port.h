// sharing/ lets several stacks, in one process or many, serve one port. A connection stays with the stack
// that accepted it, whoever joins, drains or dies. It needs no privilege and no process in charge.
//
// Start with SharedPort below, which is one stack's place in a group. The members list themselves in a file
// in shared memory (group.h), claim their flows there (claims.h), and pass each other the segments that reach
// the wrong one (mailbox.h).
//
// The raw and packet links can each get a copy of every segment. A member's filters accept only the buckets
// that it is the taker of or has flows in, so once the members have settled, each segment reaches just one.
// On the UDP link the kernel picks one member for each datagram, which passes it on if need be.
#pragma once

#include "sharing/claims.h"
#include "sharing/mailbox.h"

namespace widetcp {

class SharedPort {
 public:
  explicit SharedPort(SocketWatcher& watcher) : watcher_(watcher) {}
  SharedPort(const SharedPort&) = delete;
  ~SharedPort();

  // As in `Group`.
  int open(const GroupName& name, bool create) { return group_.open(name, create); }
  int join(int listening, const std::function<void()>& beforeOthers = nullptr);
  bool setListening(int listening);
  const Group& group() const { return group_; }

  Claims& claims() { return claims_; }

  // Takes a segment without a flow, of which others may have a copy. Returns true if it is ours to handle.
  bool takesCopy(const PassedSegment& arrived);
  void pass(size_t member, const PassedSegment& passed) { mailbox_.add(member, passed); }
  // Call this after each batch.
  void flush() { mailbox_.flush(); }

  // While this is true, call `onBatchRead` after each batch.
  bool mayHaveOldCopies() const { return batchesToOldCopiesEnd_ > 0; }
  void onBatchRead(bool areQueuesEmpty);

  // Returns the buckets that our socket filters should accept. Call `onFiltered` once they do.
  BucketSet wantedBuckets() const;
  void onFiltered(const BucketSet& buckets);
  const BucketSet& filtered() const { return filtered_; }

  bool owns(const Socket& socket) const { return &socket == &timer_ || &socket == &mailbox_.socket(); }
  // Call this when one of those sockets is readable. `wantedBuckets` may then have changed.
  void receive(const Socket& socket, std::span<uint8_t> area,
               const std::function<void(const PassedSegment&)>& onSegment);

 private:
  void followGroup();
  void onTick();

  SocketWatcher& watcher_;
  Group group_;
  Claims claims_{group_};
  Mailbox mailbox_{group_};
  // It ticks while the group has other members, to notice their deaths.
  Socket timer_;
  bool isTicking_ = false;
  uint32_t ticks_ = 0;
  BucketSet taken_;
  BucketSet filtered_;
  // We have just become the taker of these buckets, and had flows in them before. So our queues may hold
  // copies of SYNs that their last taker has served.
  BucketSet withOldCopies_;
  size_t batchesToOldCopiesEnd_ = 0;
  // A bucket's new taker misses what arrives before it has changed its filters. So for each bucket that we
  // have given up, this counts the ticks for which we still pass segments on.
  std::array<uint8_t, kBuckets> handoverTicks_{};
};

}  // namespace widetcp
