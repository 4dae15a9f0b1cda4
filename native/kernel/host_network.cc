#include "kernel/host_network.h"

#include <linux/rtnetlink.h>
#include <sys/epoll.h>

namespace widetcp {
namespace {

// This is RTNLGRP_NEXTHOP, which the headers have only since Linux 5.3.
constexpr int kNextHopGroup = 32;
// The kernel does not announce an ICMP redirect, or a change to a setting such as IPv6's MTU or a hop limit.
constexpr auto kSettingsLifetime = std::chrono::seconds(1);

}  // namespace

HostNetwork::HostNetwork() : epoll_(epoll_create1(EPOLL_CLOEXEC)) {
  hasNetlink_ = requests_.socket().isOpen() && routing_.subscribe(RTNLGRP_LINK) && watch(routing_);
  if (!hasNetlink_) routes_.useProbes();
  for (const int group : std::initializer_list<int>{RTNLGRP_NEIGH, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR,
                                                    RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV4_RULE,
                                                    RTNLGRP_IPV6_RULE, RTNLGRP_IPV6_IFINFO, kNextHopGroup})
    routing_.subscribe(group);
}

NetworkChanges HostNetwork::readChanges() {
  NetworkChanges changes;
  if (const auto now = std::chrono::steady_clock::now(); now >= settingsExpireAt_) {
    settingsExpireAt_ = now + kSettingsLifetime;
    interfaces_.forgetSettings();
    routes_.forget();
  }
  epoll_event event{};
  if (epoll_wait(epoll_.fd(), &event, 1, 0) <= 0) return changes;
  firewall_.readNotifications();
  changes.routes = ipsec_.readNotifications();
  if (hasNetlink_ &&
      !routing_.readNotifications([&](const NetlinkMessage& message) { onRouting(message, changes); })) {
    changes.interfaces = true;
    changes.routes = true;
    routes_.forgetRules();
  }
  if (changes.interfaces) {
    interfaces_.forget();
    neighbours_.forget();
  }
  if (changes.routes) routes_.forget();
  return changes;
}

bool HostNetwork::watch(const Netlink& netlink) const {
  epoll_event event{EPOLLIN, {}};
  return epoll_ctl(epoll_.fd(), EPOLL_CTL_ADD, netlink.socket().fd(), &event) == 0;
}

void HostNetwork::onRouting(const NetlinkMessage& message, NetworkChanges& changes) {
  if (message.type == RTM_NEWNEIGH || message.type == RTM_DELNEIGH) {
    const NextHop hop = Neighbours::subjectOf(message);
    const uint16_t state = message.type == RTM_NEWNEIGH ? message.body<ndmsg>().ndm_state : 0;
    neighbours_.forget(hop);
    if ((state & NUD_FAILED) != 0) changes.failed.push_back(hop);
    if ((state & (NUD_REACHABLE | NUD_STALE | NUD_PERMANENT)) != 0) changes.resolved.push_back(hop);
    return;
  }
  changes.routes = true;
  if (message.type == RTM_NEWLINK || message.type == RTM_DELLINK) changes.interfaces = true;
  if (message.type == RTM_NEWRULE || message.type == RTM_DELRULE) routes_.forgetRules();
}

}  // namespace widetcp
