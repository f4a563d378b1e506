{
  "variables": {
    # Set through GYP_DEFINES. Warnings are errors only on request, so that a newer compiler cannot fail an install.
    "bsfs_werror%": 0,
    "bsfs_sanitize%": 0,
  },
  "targets": [
    {
      "target_name": "bsfs",
      "sources": [
        "addon.cc",
        "arguments.cc",
        "ceph_pool.cc",
        "crypto.cc",
        "crypto_binding.cc",
        "device_binding.cc",
        "file_device.cc",
        "fuse_channel.cc",
        "fuse_watcher.cc",
        "host_files.cc",
        "jobs.cc",
        "key.cc",
        "keyring.cc",
        "keyring_binding.cc",
        "mount_calls.cc",
        "placement_binding.cc",
        "rbd_device.cc",
        "rbd_lock.cc",
        "thread_pool.cc",
        "units.cc",
      ],
      "include_dirs": ["<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": [
        "NAPI_VERSION=8",
        "NODE_ADDON_API_CPP_EXCEPTIONS",
        "NODE_ADDON_API_CPP_EXCEPTIONS_ALL",
        "NODE_ADDON_API_DISABLE_DEPRECATED",
        # A worker that is being terminated cannot take an exception.
        "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS",
      ],
      "cflags!": ["-O3"],
      "cflags": ["-O2", "-Wall", "-Wextra", "-fvisibility=hidden", "-fstack-protector-strong"],
      "cflags_cc!": ["-fno-exceptions", "-std=gnu++17"],
      "cflags_cc": ["-std=gnu++20"],
      # Key memory and an exit handler outlive the worker thread that loaded the addon first.
      "ldflags": ["-Wl,-z,nodelete"],
      "libraries": ["-ldl"],
      "conditions": [
        ["bsfs_werror==1", {"cflags": ["-Werror"]}],
        [
          "bsfs_sanitize==1",
          {
            "defines": ["_GLIBCXX_ASSERTIONS"],
            "cflags!": ["-O2"],
            "cflags": ["-O0", "-g1", "-fsanitize=address,undefined", "-fno-sanitize=vptr", "-fno-sanitize-recover=all"],
            "ldflags": ["-fsanitize=address,undefined"],
          },
        ],
      ],
    },
    {
      "target_name": "fuse_shim",
      "sources": ["libfuse_shim.cc"],
      "cflags": ["-fvisibility=hidden"],
      "libraries": ["-ldl"],
    },
  ],
}
