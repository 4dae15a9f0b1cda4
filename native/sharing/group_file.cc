#include "sharing/group_file.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstdio>
#include <string_view>

namespace widetcp {
namespace {

// The number is the version of the file's layout. Stacks with different layouts cannot share a port.
constexpr std::string_view kFilePrefix = "widetcp-1-";
// This is SO_NETNS_COOKIE, which Linux has since 5.14.
constexpr int kNamespaceCookie = 71;

// The wrappers for these two calls need a newer glibc than the prebuilds may ask for.
#if defined(__x86_64__) || defined(__aarch64__)
bool readStatus(int fd, struct stat& status) { return syscall(SYS_fstat, fd, &status) == 0; }
bool controlLock(int fd, int command, flock& range) { return syscall(SYS_fcntl, fd, command, &range) == 0; }
#else
bool readStatus(int fd, struct stat& status) { return fstat(fd, &status) == 0; }
bool controlLock(int fd, int command, flock& range) { return fcntl(fd, command, &range) == 0; }
#endif

// A length of zero reaches to the end of the file.
flock rangeOf(int type, off_t start, off_t length) {
  flock range{};
  range.l_type = static_cast<short>(type);
  range.l_start = start;
  range.l_len = length;
  return range;
}

uint64_t networkNamespace() {
  uint64_t cookie = 0;
  socklen_t length = sizeof cookie;
  if (getsockopt(Socket(AF_INET, SOCK_DGRAM, 0).fd(), SOL_SOCKET, kNamespaceCookie, &cookie, &length) == 0)
    return cookie;
  struct stat status {};
  return readStatus(Socket(open("/proc/self/ns/net", O_RDONLY | O_CLOEXEC)).fd(), status) ? status.st_ino : 0;
}

// Anyone may make a file in the directory, so one that another user could write to is not trusted.
bool isPrivate(const struct stat& status) {
  return S_ISREG(status.st_mode) && status.st_uid == geteuid() && (status.st_mode & 077) == 0;
}

// The last member of a group removes its file, unless it was killed. Nobody then holds a lock on the file.
void removeAbandoned(const char* directoryName) {
  DIR* directory = opendir(directoryName);
  if (directory == nullptr) return;
  while (const dirent* entry = readdir(directory)) {
    if (!std::string_view(entry->d_name).starts_with(kFilePrefix)) continue;
    const Socket file(openat(dirfd(directory), entry->d_name, O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK));
    flock whole = rangeOf(F_WRLCK, 0, 0);
    struct stat status {};
    if (readStatus(file.fd(), status) && isPrivate(status) && controlLock(file.fd(), F_OFD_SETLK, whole) &&
        readStatus(file.fd(), status) && status.st_nlink > 0) {
      unlinkat(dirfd(directory), entry->d_name, 0);
    }
  }
  closedir(directory);
}

}  // namespace

int GroupFile::openLocked(const GroupName& name, bool create) {
  const char* directory = access("/dev/shm", W_OK) == 0 ? "/dev/shm" : "/tmp";
  const auto& [first, second, third, fourth] = name.address.words;
  if (std::snprintf(path_.data(), path_.size(), "%s/%s%u-%llx-%u-%x.%x.%x.%x-%u-%u", directory,
                    kFilePrefix.data(), geteuid(), static_cast<unsigned long long>(networkNamespace()),
                    name.protocol, first, second, third, fourth, name.scope, name.port) < 0) {
    return EINVAL;
  }
  if (create) removeAbandoned(directory);
  // The file may be removed while we wait for its lock.
  struct stat status {};
  while (status.st_nlink == 0) {
    const int fd =
        open(path_.data(), O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK | (create ? O_CREAT : 0), 0600);
    if (fd < 0) return errno;
    file_ = Socket(fd);
    if (!readStatus(fd, status) || !isPrivate(status)) return EACCES;
    if (!lock(0, true) || !readStatus(fd, status)) return errno;
  }
  return 0;
}

void GroupFile::remove() const { unlink(path_.data()); }

bool GroupFile::lock(off_t byte, bool wait) const {
  flock range = rangeOf(F_WRLCK, byte, 1);
  while (!controlLock(fd(), wait ? F_OFD_SETLKW : F_OFD_SETLK, range)) {
    if (errno != EINTR) return false;
  }
  return true;
}

void GroupFile::unlock(off_t byte) const {
  flock range = rangeOf(F_UNLCK, byte, 1);
  controlLock(fd(), F_OFD_SETLK, range);
}

bool GroupFile::isLockedByAnother(off_t byte) const {
  flock range = rangeOf(F_WRLCK, byte, 1);
  return !controlLock(fd(), F_OFD_GETLK, range) || range.l_type != F_UNLCK;
}

}  // namespace widetcp
