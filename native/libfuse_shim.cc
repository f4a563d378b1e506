// Stands between the fuse-native package and its libfuse 2.9, for three things that JavaScript cannot mend:
// libfuse drops a change of only one time unless a flag is set (so `tar x` loses every date), the package
// passes the atime twice, and it never tells of the end of a mount.
//
// Loaded with RTLD_GLOBAL before the package, this library gets its call to fuse_new. It tells JavaScript
// what it knows in the path argument of the package's own handlers; a real path starts with a slash.

#include <dlfcn.h>
#include <node_api.h>
#include <sys/stat.h>

#include <cstddef>
#include <string>

namespace {

// `struct fuse_operations` of libfuse 2.9, whose layout is frozen. Only the members used here are named.
struct Operations {
  int (*getattr)(const char* path, struct stat* result);
  void* readlink_to_init[29];
  void (*destroy)(void* user_data);
  void* access_to_lock[5];
  int (*utimens)(const char* path, const timespec times[2]);
  void* bmap;
  unsigned nullpath_ok : 1;
  unsigned nopath : 1;
  unsigned utime_omit_ok : 1;
  unsigned reserved : 29;
  void* ioctl_to_fallocate[6];
};

// Set once, before libfuse starts a thread: a process serves one mount.
Operations package;

std::string Spell(const timespec& time) {
  if (time.tv_nsec == UTIME_OMIT) return "omit";
  if (time.tv_nsec == UTIME_NOW) return "now";
  return std::to_string(time.tv_sec) + ":" + std::to_string(time.tv_nsec);
}

int SetTimes(const char* path, const timespec times[2]) {
  const std::string message = Spell(times[0]) + " " + Spell(times[1]) + " " + (path ? path : "");
  return package.utimens(message.c_str(), times);
}

void AnnounceEnd(void*) {
  struct stat unused;
  package.getattr("end", &unused);
}

}  // namespace

extern "C" __attribute__((visibility("default"))) void* fuse_new(void* channel, void* arguments,
                                                                 const Operations* operations, size_t size,
                                                                 void* user_data) {
  void* libfuse = dlopen("libfuse.so.2", RTLD_LAZY | RTLD_NOLOAD);
  if (libfuse == nullptr) return nullptr;
  auto* real = reinterpret_cast<decltype(&fuse_new)>(dlvsym(libfuse, "fuse_new", "FUSE_2.6"));
  if (real == nullptr || size != sizeof(Operations)) return nullptr;
  package = *operations;
  Operations mended = package;
  mended.utimens = SetTimes;
  mended.utime_omit_ok = 1;
  mended.destroy = AnnounceEnd;
  return real(channel, arguments, &mended, sizeof mended, user_data);
}

NAPI_MODULE_INIT() {
  static_cast<void>(env);
  return exports;
}
