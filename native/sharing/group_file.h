// A GroupFile is the file in shared memory through which the stacks on one port know of each other. Locks on
// its bytes show which of them are alive, since the kernel releases a lock when its owner dies.
#pragma once

#include <array>

#include "kernel/socket.h"

namespace widetcp {

// These tell one group from the others of the same user and network namespace.
struct GroupName {
  uint8_t protocol;
  Address address;
  uint32_t scope;
  uint16_t port;
};

class GroupFile {
 public:
  // Opens the file and waits for its first byte, the lock that guards the list of members. Returns an errno,
  // or zero.
  int openLocked(const GroupName& name, bool create);
  // Call this with the first byte locked.
  void remove() const;

  int fd() const { return file_.fd(); }
  bool lock(off_t byte, bool wait) const;
  void unlock(off_t byte) const;
  bool isLockedByAnother(off_t byte) const;

 private:
  std::array<char, 160> path_{};
  Socket file_;
};

}  // namespace widetcp
