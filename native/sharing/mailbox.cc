#include "sharing/mailbox.h"

#include <sys/syscall.h>
#include <sys/un.h>

#include <cerrno>
#include <cstdio>

namespace widetcp {
namespace {

// With one more segment, a message still fits the smallest usual socket buffer.
constexpr size_t kFullMessageBytes = 64 << 10;

// A message is the group's password and then records. Each is this, the IP header and the segment.
struct Record {
  Path path;
  uint32_t segmentBytes;
  uint16_t ipHeaderBytes;
  uint8_t rule;
  uint8_t isReleased;
  uint16_t isIcmpError;
  uint8_t hopLimit;
  uint8_t typeOfService;
};

// A name that begins with a zero is abstract: it has no file, and ends with its socket.
sockaddr_un mailboxAddress(uint64_t name) {
  sockaddr_un address{AF_UNIX, {}};
  (void)std::snprintf(&address.sun_path[1], sizeof address.sun_path - 1, "widetcp-%016llx",
                      static_cast<unsigned long long>(name));
  return address;
}

constexpr socklen_t kAddressBytes = offsetof(sockaddr_un, sun_path) + sizeof "widetcp-" + 16;

}  // namespace

int Mailbox::open() {
  socket_ = Socket(AF_UNIX, SOCK_DGRAM, 0);
  if (!socket_.isOpen() || syscall(SYS_getrandom, &name_, sizeof name_, 0) < 0) return errno;
  socket_.enlargeBuffers();
  const sockaddr_un address = mailboxAddress(name_);
  return bind(socket_.fd(), reinterpret_cast<const sockaddr*>(&address), kAddressBytes) == 0 ? 0 : errno;
}

void Mailbox::add(size_t member, const PassedSegment& passed) {
  const auto& [path, bytes, ipHeader, hopLimit, typeOfService] = passed.segment;
  const Record record{path,
                      static_cast<uint32_t>(bytes.size()),
                      static_cast<uint16_t>(ipHeader.size()),
                      static_cast<uint8_t>(passed.rule),
                      static_cast<uint8_t>(passed.isReleased),
                      static_cast<uint16_t>(passed.isIcmpError),
                      hopLimit,
                      typeOfService};
  std::vector<uint8_t>& records = unsent_[member];
  for (const Bytes part : {Bytes(reinterpret_cast<const uint8_t*>(&record), sizeof record), ipHeader, bytes})
    records.insert(records.end(), part.begin(), part.end());
  if (records.size() >= kFullMessageBytes) flush();
}

void Mailbox::flush() {
  for (const auto& [member, records] : unsent_) send(member, records);
  unsent_.clear();
}

void Mailbox::notifyOthers() {
  for (size_t other = 0; other < group_.rows(); other++) {
    if (group_.isOther(other)) send(other, {});
  }
}

void Mailbox::send(size_t member, Bytes records) const {
  sockaddr_un address = mailboxAddress(group_.member(member).mailbox);
  GroupKey password = group_.password();
  iovec parts[] = {{password.data(), password.size()},
                   {const_cast<uint8_t*>(records.data()), records.size()}};
  msghdr header{};
  header.msg_name = &address;
  header.msg_namelen = kAddressBytes;
  header.msg_iov = parts;
  header.msg_iovlen = std::size(parts);
  sendmsg(socket_.fd(), &header, MSG_NOSIGNAL);
}

void Mailbox::receive(std::span<uint8_t> area,
                      const std::function<void(const PassedSegment&)>& onSegment) const {
  const GroupKey& password = group_.password();
  const ssize_t length = recv(socket_.fd(), area.data(), area.size(), 0);
  if (length < std::ssize(password)) return;
  // Any user can send to an abstract name. The comparison takes the same time whichever byte is wrong.
  int difference = 0;
  for (size_t i = 0; i < password.size(); i++) difference |= area[i] ^ password[i];
  Bytes rest = area.first(static_cast<size_t>(length)).subspan(password.size());
  Record record{};
  while (difference == 0 && rest.size() >= sizeof record) {
    std::memcpy(static_cast<void*>(&record), rest.data(), sizeof record);
    rest = rest.subspan(sizeof record);
    const size_t packetBytes = size_t{record.ipHeaderBytes} + record.segmentBytes;
    if (packetBytes > rest.size()) return;
    onSegment({{record.path, rest.subspan(record.ipHeaderBytes, record.segmentBytes),
                rest.first(record.ipHeaderBytes), record.hopLimit, record.typeOfService},
               static_cast<ChecksumRule>(record.rule),
               record.isReleased != 0,
               record.isIcmpError != 0});
    rest = rest.subspan(packetBytes);
  }
}

}  // namespace widetcp
