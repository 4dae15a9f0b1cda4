#include "sharing/shared_port.h"

#include <sys/timerfd.h>

#include <cerrno>

namespace widetcp {
namespace {

constexpr long kTickNanoseconds = 100'000'000;
constexpr uint32_t kTicksPerFullCheck = 10;
// After the new taker has changed its filters, we may still have segments from before that in our queue.
constexpr uint8_t kHandoverTicks = 2;

// A busy queue may never be empty, but after this many batches all that it held has been read.
constexpr size_t kBatchesInFullQueue = 512;

bool isOpening(Bytes segment) { return (TcpHeader::read(segment.data()).flags & (kSyn | kAck)) == kSyn; }

bool hasData(Bytes segment) { return TcpHeader::read(segment.data()).dataOffset < segment.size(); }

}  // namespace

SharedPort::~SharedPort() {
  watcher_.unwatch(timer_);
  watcher_.unwatch(mailbox_.socket());
  if (group_.self() == kNobody) return;
  group_.leave();
  mailbox_.notifyOthers();
}

int SharedPort::join(int listening, const std::function<void()>& beforeOthers) {
  timer_ = Socket(timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC));
  if (!timer_.isOpen()) return errno;
  if (const int error = mailbox_.open()) return error;
  if (const int error = group_.join(listening, mailbox_.name(), beforeOthers)) return error;
  watcher_.watch(timer_);
  watcher_.watch(mailbox_.socket());
  mailbox_.notifyOthers();
  followGroup();
  return 0;
}

bool SharedPort::setListening(int listening) {
  if (static_cast<int>(group_.member(group_.self()).listening) == listening) return true;
  const bool isAdmitted = group_.setListening(listening);
  mailbox_.notifyOthers();
  followGroup();
  return isAdmitted;
}

bool SharedPort::takesCopy(const PassedSegment& arrived) {
  const Path& path = arrived.segment.path;
  const Bytes bytes = arrived.segment.bytes;
  const size_t bucket = bucketOf(path.remotePort());
  const size_t taker = group_.takerOf(bucket);
  const bool isOurs = taker == group_.self();
  if (isOurs != taken_.has(bucket)) followGroup();
  const bool isHandingOver = handoverTicks_[bucket] > 0;
  if (!isOurs && (!isHandingOver || taker == kNobody)) return false;
  if (!arrived.isReleased && claims_.holderOf(path) != kNobody) return false;
  // A repeated segment does no harm, except that a request in a SYN might be served twice.
  if (isOurs && !isOpening(bytes)) return !claims_.mayBeUnclaimed(path);
  if (isOurs) return arrived.isReleased || !hasData(bytes) || !withOldCopies_.has(bucket);
  if (!hasData(bytes) || !group_.member(taker).filtered.has(bucket)) pass(taker, arrived);
  return false;
}

void SharedPort::onBatchRead(bool areQueuesEmpty) {
  batchesToOldCopiesEnd_ = areQueuesEmpty ? 0 : batchesToOldCopiesEnd_ - 1;
  if (batchesToOldCopiesEnd_ == 0) withOldCopies_ = {};
}

BucketSet SharedPort::wantedBuckets() const {
  BucketSet wanted = taken_;
  wanted.add(claims_.occupied());
  for (size_t bucket = 0; bucket < kBuckets; bucket++) {
    if (handoverTicks_[bucket] > 0) wanted.add(bucket);
  }
  return wanted;
}

void SharedPort::onFiltered(const BucketSet& buckets) {
  filtered_ = buckets;
  group_.member(group_.self()).filtered.set(buckets);
}

void SharedPort::receive(const Socket& socket, std::span<uint8_t> area,
                         const std::function<void(const PassedSegment&)>& onSegment) {
  if (&socket == &timer_) {
    onTick();
  } else {
    mailbox_.receive(area, onSegment);
    mailbox_.flush();
  }
  followGroup();
}

void SharedPort::followGroup() {
  BucketSet taken;
  for (size_t bucket = 0; bucket < kBuckets; bucket++) {
    if (group_.takerOf(bucket) == group_.self()) {
      taken.add(bucket);
      if (taken_.has(bucket) || !filtered_.has(bucket)) continue;
      withOldCopies_.add(bucket);
      batchesToOldCopiesEnd_ = kBatchesInFullQueue;
    } else if (taken_.has(bucket)) {
      handoverTicks_[bucket] = kHandoverTicks;
    }
  }
  taken_ = taken;
  if (isTicking_ == group_.hasOthers()) return;
  isTicking_ = !isTicking_;
  const timespec period{0, isTicking_ ? kTickNanoseconds : 0};
  const itimerspec schedule{period, period};
  timerfd_settime(timer_.fd(), 0, &schedule, nullptr);
}

void SharedPort::onTick() {
  uint64_t expirations = 0;
  if (read(timer_.fd(), &expirations, sizeof expirations) < 0) return;
  if (group_.removeDead(++ticks_ % kTicksPerFullCheck == 0)) mailbox_.notifyOthers();
  for (size_t bucket = 0; bucket < kBuckets; bucket++) {
    const size_t taker = group_.takerOf(bucket);
    if (handoverTicks_[bucket] > 0 && taker != kNobody && group_.member(taker).filtered.has(bucket))
      handoverTicks_[bucket]--;
  }
}

}  // namespace widetcp
