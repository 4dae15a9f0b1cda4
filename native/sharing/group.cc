#include "sharing/group.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <algorithm>
#include <cerrno>
#include <vector>

namespace widetcp {

Group::~Group() {
  leave();
  if (header_ != nullptr) munmap(header_, sizeof *header_);
}

int Group::open(const GroupName& name, bool create) {
  if (const int error = file_.openLocked(name, create)) return error;
  // Touching a page that a full file system cannot give would kill the process, so they are taken now.
  if (const int error = posix_fallocate(fd(), 0, sizeof *header_)) return error;
  void* mapped = mmap(nullptr, sizeof *header_, PROT_READ | PROT_WRITE, MAP_SHARED, fd(), 0);
  if (mapped == MAP_FAILED) return errno;
  header_ = static_cast<Header*>(mapped);
  isLocked_ = true;
  forgetDead();
  return hasOthers() || syscall(SYS_getrandom, &header_->keys, sizeof header_->keys, 0) > 0 ? 0 : errno;
}

int Group::join(int listening, uint64_t mailbox, const std::function<void()>& beforeOthers) {
  size_t number = 0;
  while (number < kMaxMembers && (isOther(number) || !file_.lock(lockOf(number), false))) number++;
  if (number == kMaxMembers) return EUSERS;
  self_ = number;
  Member& row = member(self_);
  row.listening = static_cast<uint32_t>(listening);
  row.mailbox = mailbox;
  row.claimLines = 0;
  row.hasUnclaimedFlows = 0;
  row.occupied.set({});
  row.filtered.set({});
  row.isPresent = 1;
  header_->rows = static_cast<uint32_t>(std::max(rows(), self_ + 1));
  if (beforeOthers) beforeOthers();
  shareOutAndUnlock();
  return 0;
}

void Group::leave() {
  if (self_ == kNobody && !isLocked_) return;
  if (!isLocked_) lock();
  if (self_ != kNobody) member(self_).isPresent = 0;
  self_ = kNobody;
  if (!hasOthers()) file_.remove();
  shareOutAndUnlock();
}

bool Group::setListening(int listening) {
  lock();
  const bool isAdmitted = admits(listening);
  if (isAdmitted) member(self_).listening = static_cast<uint32_t>(listening);
  shareOutAndUnlock();
  return isAdmitted;
}

bool Group::removeDead(bool looksAtAll) {
  for (size_t step = 1; step < rows(); step++) {
    const size_t other = (self_ + step) % rows();
    if (isDead(other)) {
      lock();
      shareOutAndUnlock();
      return true;
    }
    if (isOther(other) && !looksAtAll) break;
  }
  return false;
}

bool Group::hasOthers() const {
  for (size_t other = 0; other < rows(); other++) {
    if (isOther(other)) return true;
  }
  return false;
}

bool Group::othersListen() const { return !admits(Listening::Alone); }

bool Group::admits(int listening) const {
  for (size_t other = 0; other < rows() && listening != Listening::No; other++) {
    const int theirs = isOther(other) ? static_cast<int>(member(other).listening) : Listening::No;
    if (theirs != Listening::No && (theirs == Listening::Alone || listening == Listening::Alone))
      return false;
  }
  return true;
}

void Group::lock() {
  file_.lock(0, true);
  isLocked_ = true;
  forgetDead();
}

void Group::forgetDead() {
  for (size_t other = 0; other < rows(); other++) {
    if (isDead(other)) member(other).isPresent = 0;
  }
}

// Buckets move only from a member that has stopped listening, or to one that has begun. So two members that
// both go on listening never each take the same SYN for their own.
void Group::shareOutAndUnlock() {
  std::vector<uint8_t> present;
  std::vector<uint8_t> listeners;
  for (size_t number = 0; number < rows(); number++) {
    if (member(number).isPresent == 0) continue;
    present.push_back(static_cast<uint8_t>(number));
    if (member(number).listening != Listening::No) listeners.push_back(static_cast<uint8_t>(number));
  }
  // If nobody listens, someone must still refuse the SYNs.
  const std::vector<uint8_t>& takers = listeners.empty() ? present : listeners;
  std::array<size_t, kMaxMembers + 1> shares{};
  for (size_t bucket = 0; bucket < kBuckets; bucket++) shares[takerOf(bucket)]++;
  const auto shareOf = [&](uint8_t number) { return shares[number]; };
  const auto move = [&](size_t bucket) {
    const uint8_t poorest = std::ranges::min(takers, {}, shareOf);
    shares[takerOf(bucket)]--;
    shares[poorest]++;
    header_->takers[bucket] = poorest;
  };
  for (size_t bucket = 0; bucket < kBuckets && !takers.empty(); bucket++) {
    if (std::ranges::find(takers, takerOf(bucket)) == takers.end()) move(bucket);
  }
  while (!takers.empty()) {
    const uint8_t richest = std::ranges::max(takers, {}, shareOf);
    if (shares[richest] <= shareOf(std::ranges::min(takers, {}, shareOf)) + 1) break;
    size_t bucket = 0;
    while (takerOf(bucket) != richest) bucket++;
    move(bucket);
  }
  file_.unlock(0);
  isLocked_ = false;
}

}  // namespace widetcp
