// A Group lists the stacks that share a port, and gives each bucket to one of them, its taker. The taker
// handles the segments that belong to no member's flow: it accepts the SYNs, and resets the rest.
#pragma once

#include <atomic>
#include <functional>

#include "sharing/buckets.h"
#include "sharing/group_file.h"
#include "wire/siphash.h"

namespace widetcp {

constexpr size_t kMaxMembers = 255;
constexpr size_t kNobody = kMaxMembers;

// Other members read this while its owner changes it.
struct SharedBucketSet {
  bool has(size_t bucket) const { return (words[bucket / 32] & BucketSet::bitOf(bucket)) != 0; }
  void set(const BucketSet& buckets) {
    for (size_t i = 0; i < words.size(); i++) words[i] = buckets.words[i];
  }

  std::array<std::atomic<uint32_t>, BucketSet::kWords> words;
};

// Only the member itself writes its row, except that another may mark it absent once it has died.
struct Member {
  std::atomic<uint32_t> isPresent;
  // This is a value of `Listening`.
  std::atomic<uint32_t> listening;
  std::atomic<uint64_t> mailbox;
  // See claims.h for these two.
  std::atomic<uint32_t> claimLines;
  std::atomic<uint32_t> hasUnclaimedFlows;
  // The buckets in which it has flows, and those that its socket filters accept.
  SharedBucketSet occupied;
  SharedBucketSet filtered;
};

using GroupKey = std::array<uint8_t, SipHash::kKeyBytes>;

class Group {
 public:
  Group() = default;
  Group(const Group&) = delete;
  ~Group();

  // No member can join or leave between `open` and `join`. These two return an errno, or zero.
  int open(const GroupName& name, bool create);
  // `beforeOthers` runs once we have a row, and before another can join.
  int join(int listening, uint64_t mailbox, const std::function<void()>& beforeOthers);
  void leave();
  // Returns false if another member's server keeps ours from listening.
  bool setListening(int listening);
  // Returns true if it has found that a member has died. It looks only at the next one, unless `looksAtAll`.
  bool removeDead(bool looksAtAll);

  bool hasOthers() const;
  bool othersListen() const;
  bool admits(int listening) const;

  size_t self() const { return self_; }
  // Every member's number is below this.
  size_t rows() const { return std::min<size_t>(header_->rows, kMaxMembers); }
  bool isOther(size_t member) const { return member != self_ && header_->members[member].isPresent != 0; }
  Member& member(size_t number) const { return header_->members[number]; }
  size_t takerOf(size_t bucket) const { return header_->takers[bucket]; }
  // The first is for hashing flows, and the second proves that a message is from a member.
  const GroupKey& hashKey() const { return header_->keys[0]; }
  const GroupKey& password() const { return header_->keys[1]; }
  int fd() const { return file_.fd(); }

 private:
  // The file begins with this. A new file is all zeros.
  struct Header {
    std::array<GroupKey, 2> keys;
    std::atomic<uint32_t> rows;
    std::array<std::atomic<uint8_t>, kBuckets> takers;
    std::array<Member, kMaxMembers> members;
  };

  bool isDead(size_t member) const { return isOther(member) && !file_.isLockedByAnother(lockOf(member)); }
  static off_t lockOf(size_t member) { return static_cast<off_t>(1 + member); }
  void lock();
  void forgetDead();
  void shareOutAndUnlock();

  GroupFile file_;
  Header* header_ = nullptr;
  size_t self_ = kNobody;
  bool isLocked_ = false;
};

}  // namespace widetcp
