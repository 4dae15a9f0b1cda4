// GCC 11's containers call this helper, which libstdc++ has only since GLIBCXX_3.4.29. With a copy of
// our own, a prebuild loads on the systems that Node itself runs on.
#include <cstdlib>

// NOLINTNEXTLINE(cert-dcl58-cpp)
namespace std {

// NOLINTNEXTLINE(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)
[[noreturn]] __attribute__((weak)) void __throw_bad_array_new_length() { abort(); }

}  // namespace std
