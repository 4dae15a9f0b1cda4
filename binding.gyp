{
  "targets": [
    {
      "target_name": "widetcp",
      "sources": ["native/addon.cc"],
      "include_dirs": [
        "native",
        "<(SHARED_INTERMEDIATE_DIR)",
        "<!(node -p \"require('node-addon-api').include_dir\")"
      ],
      "defines": [
        "NAPI_VERSION=8",
        "NAPI_DISABLE_CPP_EXCEPTIONS",
        "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"
      ],
      "cflags_cc": [
        "-std=c++20",
        "-fvisibility=hidden",
        # Sized delete needs the C++ runtime of GCC 5.
        "-fno-sized-deallocation"
      ],
      # libuv finishes closing our handles after a worker has let go of the addon, and our signal handlers stay.
      "ldflags": ["-Wl,-z,nodelete"],
      "actions": [
        {
          "action_name": "layout",
          "inputs": ["scripts/layout-header.js", "lib/engine/layout.ts"],
          "outputs": ["<(SHARED_INTERMEDIATE_DIR)/layout.h"],
          "action": ["node", "scripts/layout-header.js", "<@(_outputs)"]
        }
      ]
    }
  ]
}
