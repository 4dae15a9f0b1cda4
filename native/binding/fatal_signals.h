// The kernel resets the connections of a process that a signal kills. This file lets each stack do that for
// its own, from a signal handler, so that it works while the event loop is blocked or the heap is exhausted.
#pragma once

namespace widetcp {

// Installs the handler for each signal that would now end the process. A JavaScript listener replaces it, so
// call this again when one has been removed.
void catchFatalSignals();

// While a DeathHook exists, a fatal signal calls its function, on whichever thread gets the signal.
class DeathHook {
 public:
  // The function does not run while its owner has a Guard, and once it has run, the owner gets no other.
  class Guard {
   public:
    // `hook` may be null.
    explicit Guard(DeathHook* hook);
    Guard(const Guard&) = delete;
    ~Guard();

   private:
    DeathHook* hook_;
  };
  struct Entry;

  DeathHook(void (*function)(void*), void* data);
  DeathHook(const DeathHook&) = delete;
  ~DeathHook();

 private:
  Entry* entry_ = nullptr;
};

}  // namespace widetcp
