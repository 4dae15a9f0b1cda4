{
  "targets": [
    {
      "target_name": "widetcp",
      "sources": [
        "native/binding/engine.cc",
        "native/binding/poller.cc",
        "native/fastpath/ingress.cc",
        "native/fastpath/segmenter.cc",
        "native/fastpath/tap.cc",
        "native/link/filter.cc",
        "native/link/host_link.cc",
        "native/link/next_hops.cc",
        "native/link/packet_link.cc",
        "native/link/raw_link.cc",
        "native/link/socket.cc",
        "native/link/socket_link.cc",
        "native/link/udp_link.cc",
        "native/wire/checksum.cc",
        "native/wire/icmp.cc",
        "native/wire/ip.cc",
        "native/wire/options.cc"
      ],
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
      "cflags_cc": ["-std=c++20", "-fvisibility=hidden"],
      # libuv finishes closing our handles after a worker has let go of the addon.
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
