#include "kernel/interfaces.h"

#include <linux/ethtool.h>
#include <linux/rtnetlink.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>

#include <vector>

namespace widetcp {
namespace {

// These are DEVCONF_HOPLIMIT and DEVCONF_MTU6, two indexes into IFLA_INET6_CONF. Their header clashes with
// the C library's.
constexpr size_t kHopLimitSetting = 1;
constexpr size_t kMtuSetting = 2;
// The kernel has about 64 features, and writes all their names without being told the buffer's size.
constexpr uint32_t kMaxFeatures = 256;

// Runs an ethtool command, which is an array of words that the kernel fills in.
bool ethtool(const Socket& socket, std::string_view interface, std::vector<uint32_t>& command) {
  ifreq request{};
  interface.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_data = reinterpret_cast<char*>(command.data());
  return ioctl(socket.fd(), SIOCETHTOOL, &request) == 0;
}

// The bit of a feature differs between kernels, so it is found by name.
bool hasFeature(const Socket& socket, std::string_view interface, std::string_view feature) {
  std::vector<uint32_t> names{ETHTOOL_GSTRINGS, ETH_SS_FEATURES, 0};
  names.resize(3 + kMaxFeatures * ETH_GSTRING_LEN / 4);
  // Each block of 32 features has four words, of which the third says which are active.
  std::vector<uint32_t> blocks{ETHTOOL_GFEATURES, kMaxFeatures / 32};
  blocks.resize(2 + 4 * kMaxFeatures / 32);
  if (!ethtool(socket, interface, names) || !ethtool(socket, interface, blocks)) return false;
  for (uint32_t bit = 0; bit < std::min(names[2], kMaxFeatures); bit++) {
    if (feature == reinterpret_cast<const char*>(&names[3 + bit * ETH_GSTRING_LEN / 4]))
      return (blocks[2 + 4 * (bit / 32) + 2] >> bit % 32 & 1) != 0;
  }
  return false;
}

NetlinkRequest requestAbout(const NextHop& hop, int type, int flags = 0, uint8_t neighbourFlags = 0) {
  ndmsg body{};
  body.ndm_family = static_cast<uint8_t>(familyOf(hop.address));
  body.ndm_ifindex = static_cast<int>(hop.interface);
  body.ndm_flags = neighbourFlags;
  NetlinkRequest request(type, body, flags);
  request.add(NDA_DST, hop.address);
  return request;
}

}  // namespace

std::optional<Address> addressIn(Bytes bytes) {
  if (bytes.size() == 4) return Address::v4(load32(bytes.data()));
  if (bytes.size() == 16) return Address::v6(bytes.data());
  return std::nullopt;
}

const Interface& Interfaces::find(uint32_t index) {
  const auto [entry, isNew] = entries_.try_emplace(index);
  Interface& interface = entry->second;
  if (!isNew) return interface;
  NetlinkRequest request(RTM_GETLINK, ifinfomsg{AF_UNSPEC, 0, 0, static_cast<int>(index), 0, 0});
  netlink_.ask(request, [&](const NetlinkMessage& reply) {
    const auto body = reply.body<ifinfomsg>();
    const Attributes attributes = reply.attributes<ifinfomsg>();
    interface.mtu = attributes.number(IFLA_MTU);
    interface.isLoopback = body.ifi_type == ARPHRD_LOOPBACK;
    interface.isEthernet = body.ifi_type == ARPHRD_ETHER;
    interface.resolvesNeighbours = (body.ifi_flags & (IFF_NOARP | IFF_LOOPBACK | IFF_POINTOPOINT)) == 0;
    interface.address = valueIn<MacAddress>(attributes.find(IFLA_ADDRESS)).value_or(MacAddress{});
    const Bytes settings = attributes.nested(IFLA_AF_SPEC).nested(AF_INET6).find(IFLA_INET6_CONF);
    if (const auto first = valueIn<std::array<int32_t, kMtuSetting + 1>>(settings)) {
      interface.v6HopLimit = static_cast<uint8_t>((*first)[kHopLimitSetting]);
      interface.v6Mtu = static_cast<uint32_t>((*first)[kMtuSetting]);
    }
  });
  return interface;
}

Merging Interfaces::merging() {
  if (merging_) return *merging_;
  const Socket socket(AF_INET, SOCK_DGRAM, 0);
  if (!socket.isOpen()) return {};
  Merging& merging = merging_.emplace();
  NetlinkRequest request(RTM_GETLINK, ifinfomsg{}, NLM_F_DUMP);
  netlink_.ask(request, [&](const NetlinkMessage& reply) {
    if (reply.body<ifinfomsg>().ifi_type == ARPHRD_LOOPBACK) return;
    const Attributes attributes = reply.attributes<ifinfomsg>();
    const std::string_view name = attributes.text(IFLA_IFNAME);
    merging.largestMtu = std::max(merging.largestMtu, attributes.number(IFLA_MTU));
    merging.leavesStaleChecksums = merging.leavesStaleChecksums || hasFeature(socket, name, "rx-gro-list") ||
                                   hasFeature(socket, name, "rx-lro");
  });
  return merging;
}

void Interfaces::forget() {
  entries_.clear();
  merging_.reset();
}

Neighbour Neighbours::find(const NextHop& hop) {
  if (const auto known = resolved_.find(hop); known != resolved_.end()) return {NUD_REACHABLE, known->second};
  NetlinkRequest request = requestAbout(hop, RTM_GETNEIGH);
  Neighbour neighbour;
  netlink_.ask(request, [&](const NetlinkMessage& reply) {
    // The kernel leaves the address out unless it is usable.
    neighbour = {reply.body<ndmsg>().ndm_state,
                 valueIn<MacAddress>(reply.attributes<ndmsg>().find(NDA_LLADDR))};
  });
  if (neighbour.address) resolved_[hop] = *neighbour.address;
  return neighbour;
}

int Neighbours::resolve(const NextHop& hop) {
  NetlinkRequest request = requestAbout(hop, RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_ACK, NTF_USE);
  return netlink_.ask(request, [](const NetlinkMessage& /*reply*/) {});
}

NextHop Neighbours::subjectOf(const NetlinkMessage& message) {
  return {static_cast<uint32_t>(message.body<ndmsg>().ndm_ifindex),
          addressIn(message.attributes<ndmsg>().find(NDA_DST)).value_or(Address{})};
}

}  // namespace widetcp
