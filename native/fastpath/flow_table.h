// The flow table maps a segment's addresses and ports to its flow. The hash is keyed, so a peer cannot choose
// collisions.
#pragma once

#include <unordered_map>

#include "wire/path.h"
#include "wire/siphash.h"

namespace widetcp {

struct Flow {
  // The slot is the index of the flow's record in shared memory.
  uint32_t slot;
  // These name the last batch that had a segment of this flow, and the flow's latest event in it, so that the
  // next segment can join that event.
  uint64_t batch = 0;
  uint32_t event = 0;
};

class FlowTable {
 public:
  explicit FlowTable(SipHash hash) : flows_(0, Hasher{hash}) {}

  void add(const Path& path, uint32_t slot) { flows_.insert_or_assign(path, Flow{slot}); }

  void remove(const Path& path) {
    last_ = nullptr;
    flows_.erase(path);
  }

  Flow* find(const Path& path) {
    // Packets come in trains, so most look-ups need no hash.
    if (last_ == nullptr || last_->first != path) {
      const auto found = flows_.find(path);
      if (found == flows_.end()) return nullptr;
      last_ = &*found;
    }
    return &last_->second;
  }

  auto begin() const { return flows_.begin(); }
  auto end() const { return flows_.end(); }

 private:
  struct Hasher {
    SipHash hash;
    size_t operator()(const Path& path) const { return hash(&path, sizeof path); }
  };

  std::unordered_map<Path, Flow, Hasher> flows_;
  std::pair<const Path, Flow>* last_ = nullptr;
};

}  // namespace widetcp
