#include "link/next_hops.h"

#include <net/ethernet.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>

#include <cerrno>

#include "link/netlink.h"

namespace widetcp {
namespace {

using namespace std::chrono_literals;

// An entry expires sooner than a retransmission timeout, so that a change of route or neighbour costs at most
// one timeout.
constexpr auto kLifetime = 150ms;
constexpr auto kUnresolvedLifetime = 1ms;
constexpr size_t kMaxEntries = 16384;

}  // namespace

int NextHops::open(const std::string& interface) {
  interface_ = interface;
  interfaceIndex_ = interface.size() < IFNAMSIZ ? if_nametoindex(interface.c_str()) : 0;
  if (interfaceIndex_ == 0) return ENODEV;
  netlink_ = Socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE);
  if (!netlink_.isOpen()) return errno;
  const auto own = hardwareAddress();
  if (!own) return errno;
  loopback_ = own->sa_family == ARPHRD_LOOPBACK;
  return loopback_ || own->sa_family == ARPHRD_ETHER ? 0 : ENOTSUP;
}

std::optional<sockaddr> NextHops::hardwareAddress() const {
  ifreq request{};
  interface_.copy(request.ifr_name, IFNAMSIZ - 1);
  if (ioctl(netlink_.fd(), SIOCGIFHWADDR, &request) != 0) return std::nullopt;
  return request.ifr_hwaddr;
}

std::optional<Address> NextHops::gatewayOf(const Path& path) {
  rtmsg request{};
  request.rtm_family = static_cast<uint8_t>(familyOf(path.remote));
  request.rtm_dst_len = request.rtm_src_len = path.remote.isV4() ? 32 : 128;
  NetlinkQuery route(RTM_GETROUTE, request);
  route.add(RTA_DST, path.remote);
  route.add(RTA_SRC, path.local);
  if (path.scope != 0) route.add(RTA_OIF, &path.scope, sizeof path.scope);
  if (!route.exchange(netlink_, RTM_NEWROUTE)) return std::nullopt;

  const Bytes out = route.attribute(RTA_OIF);
  if (out.size() != sizeof interfaceIndex_ || std::memcmp(out.data(), &interfaceIndex_, out.size()) != 0) {
    return std::nullopt;
  }
  Bytes gateway = route.attribute(RTA_GATEWAY);
  // An IPv4 route may have an IPv6 gateway, which RTA_VIA gives after an address family.
  if (const Bytes via = route.attribute(RTA_VIA); via.size() > sizeof(rtvia))
    gateway = via.subspan(sizeof(rtvia));
  if (gateway.size() == 4) return Address::v4(load32(gateway.data()));
  return gateway.size() == 16 ? Address::v6(gateway.data()) : path.remote;
}

std::optional<NextHops::LinkAddresses> NextHops::find(const Path& path) {
  // The kernel would drop a frame written to the loopback interface as spoofed, so loopback traffic goes
  // through its IP layer.
  if (loopback_) return std::nullopt;
  if (entries_.size() >= kMaxEntries) entries_.clear();
  Entry& entry = entries_[{path.local.words, path.remote.words}];
  const auto now = std::chrono::steady_clock::now();
  if (now < entry.expiresAt) return entry.addresses;
  const bool needsCheck = refresh(path, entry);
  entry.expiresAt = now + (entry.addresses ? kLifetime : kUnresolvedLifetime);
  return needsCheck ? std::nullopt : entry.addresses;
}

bool NextHops::refresh(const Path& path, Entry& entry) {
  entry.addresses.reset();
  const auto gateway = gatewayOf(path);
  const auto own = hardwareAddress();
  if (!gateway || !own) return true;
  ndmsg request{};
  request.ndm_family = static_cast<uint8_t>(familyOf(*gateway));
  request.ndm_ifindex = static_cast<int>(interfaceIndex_);
  NetlinkQuery neighbour(RTM_GETNEIGH, request);
  neighbour.add(NDA_DST, *gateway);
  if (!neighbour.exchange(netlink_, RTM_NEWNEIGH)) return true;
  // The kernel leaves the address out unless it is usable.
  const Bytes theirs = neighbour.attribute(NDA_LLADDR);
  if (theirs.size() != ETH_ALEN) return true;
  LinkAddresses& addresses = entry.addresses.emplace();
  std::memcpy(addresses.data(), theirs.data(), ETH_ALEN);
  std::memcpy(addresses.data() + ETH_ALEN, own->sa_data, ETH_ALEN);
  return (neighbour.body().ndm_state & NUD_STALE) != 0;
}

}  // namespace widetcp
