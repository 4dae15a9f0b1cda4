#include "binding/fatal_signals.h"

#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <csignal>
#include <ctime>

namespace widetcp {
namespace {

// The process can run on for a moment after one of the first kind, but not after one of the second. Node.js
// uses SIGSEGV for WebAssembly, so that is left alone.
constexpr std::array kRequests{SIGTERM, SIGINT, SIGHUP, SIGQUIT};
constexpr std::array kCrashes{SIGABRT, SIGILL, SIGTRAP, SIGBUS};
constexpr int kMillisecondsToWaitForGuard = 1000;

}  // namespace

enum class HookState : uint8_t { kUnused, kGuarded, kArmed, kFired };

// An entry is never freed, so the handler can walk the list without a lock. An unused one is taken again.
struct DeathHook::Entry {
  std::atomic<HookState> state = HookState::kGuarded;
  std::atomic<long> thread = 0;
  // A signal that interrupts a Guard on its own thread is raised again when the Guard ends.
  std::atomic<int> postponedSignal = 0;
  void (*function)(void*) = nullptr;
  void* data = nullptr;
  Entry* next = nullptr;

  bool change(HookState from, HookState to) { return state.compare_exchange_strong(from, to); }
};

namespace {

std::atomic<DeathHook::Entry*> firstHook = nullptr;
std::atomic<long> dyingThread = 0;
std::array<struct sigaction, NSIG> formerActions{};

void sleepOneMillisecond() {
  const timespec duration{0, 1'000'000};
  nanosleep(&duration, nullptr);
}

bool isRequest(int signal) { return std::ranges::find(kRequests, signal) != kRequests.end(); }

void fire(DeathHook::Entry& entry, long thread) {
  for (int waited = 0; waited < kMillisecondsToWaitForGuard; waited++) {
    if (entry.change(HookState::kArmed, HookState::kFired)) return entry.function(entry.data);
    if (entry.state != HookState::kArmed && (entry.state != HookState::kGuarded || entry.thread == thread))
      return;
    sleepOneMillisecond();
  }
}

void onFatalSignal(int signal) {
  const long thread = syscall(SYS_gettid);
  for (auto* entry = firstHook.load(); entry != nullptr && isRequest(signal); entry = entry->next) {
    if (entry->state != HookState::kGuarded || entry->thread != thread) continue;
    entry->postponedSignal = signal;
    return;
  }
  long first = 0;
  if (dyingThread.compare_exchange_strong(first, thread)) {
    for (auto* entry = firstHook.load(); entry != nullptr; entry = entry->next) fire(*entry, thread);
  }
  // Another thread is sending the resets, and will end the process when it has.
  while (dyingThread != thread) sleepOneMillisecond();
  // The signal is blocked until the handler returns. It then does what it would have done without us.
  sigaction(signal, &formerActions[static_cast<size_t>(signal)], nullptr);
  (void)raise(signal);
}

void catchIfFatal(int signal) {
  struct sigaction former {};
  sigaction(signal, nullptr, &former);
  // Node's own handler for SIGINT and SIGTERM restores the terminal and raises the signal again. It is known
  // by SA_RESETHAND, which the handler behind a JavaScript listener does not have.
  if (former.sa_handler != SIG_DFL && (static_cast<unsigned>(former.sa_flags) & SA_RESETHAND) == 0) return;
  formerActions[static_cast<size_t>(signal)] = former;
  struct sigaction ours {};
  ours.sa_handler = onFatalSignal;
  ours.sa_flags = SA_RESTART;
  sigfillset(&ours.sa_mask);
  sigaction(signal, &ours, nullptr);
}

}  // namespace

void catchFatalSignals() {
  for (const int signal : kCrashes) catchIfFatal(signal);
  // The first process of a container outlives a signal that it has no handler for.
  if (getpid() == 1) return;
  for (const int signal : kRequests) catchIfFatal(signal);
}

DeathHook::DeathHook(void (*function)(void*), void* data) : entry_(firstHook) {
  while (entry_ != nullptr && !entry_->change(HookState::kUnused, HookState::kGuarded)) entry_ = entry_->next;
  if (entry_ == nullptr) {
    entry_ = new Entry;
    entry_->next = firstHook;
    while (!firstHook.compare_exchange_weak(entry_->next, entry_)) {
    }
  }
  entry_->thread = syscall(SYS_gettid);
  entry_->function = function;
  entry_->data = data;
  entry_->state = HookState::kArmed;
  if (const int signal = entry_->postponedSignal.exchange(0)) (void)raise(signal);
}

DeathHook::~DeathHook() {
  while (!entry_->change(HookState::kArmed, HookState::kUnused)) sleepOneMillisecond();
}

DeathHook::Guard::Guard(DeathHook* hook) : hook_(hook) {
  while (hook_ != nullptr && !hook_->entry_->change(HookState::kArmed, HookState::kGuarded))
    sleepOneMillisecond();
}

DeathHook::Guard::~Guard() {
  if (hook_ == nullptr) return;
  Entry& entry = *hook_->entry_;
  entry.state = HookState::kArmed;
  if (entry.postponedSignal != 0) (void)raise(entry.postponedSignal.exchange(0));
}

}  // namespace widetcp
