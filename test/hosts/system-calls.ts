// Commands for two things that neither Node nor Debian's tools can do.

const python = (code) => ['/usr/bin/python3', '-c', code];

/** Takes an interface and a size, and lets the interface send packets of that size in both families (BIG TCP). */
export const ALLOW_BIG_TCP = python(`
import socket
import struct
import sys

RTM_NEWLINK = 16
REQUEST_AND_ACK = 5
IFLA_GSO_MAX_SIZE = 41
IFLA_GSO_IPV4_MAX_SIZE = 63

body = struct.pack("BxHiII", 0, 0, socket.if_nametoindex(sys.argv[1]), 0, 0)
for attribute in (IFLA_GSO_MAX_SIZE, IFLA_GSO_IPV4_MAX_SIZE):
    body += struct.pack("HHI", 8, attribute, int(sys.argv[2]))
netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
netlink.send(struct.pack("IHHII", 16 + len(body), RTM_NEWLINK, REQUEST_AND_ACK, 1, 0) + body)
sys.exit(-struct.unpack_from("i", netlink.recv(4096), 16)[0])
`);

/** Runs a command that may not open netlink or packet sockets, as under systemd's RestrictAddressFamilies. */
export const WITH_ONLY_IP_SOCKETS = python(`
import ctypes
import errno
import os
import platform
import socket
import struct
import sys

LOAD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
ALLOW, FAIL_WITH = 0x7FFF0000, 0x50000
PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, SECCOMP_MODE_FILTER = 22, 38, 2
SOCKET_CALL = {"x86_64": 41, "aarch64": 198}[platform.machine()]

program = [
    (LOAD, 0, 0, 0),
    (JUMP_IF_EQUAL, 0, 3, SOCKET_CALL),
    (LOAD, 0, 0, 16),
    (JUMP_IF_EQUAL, 2, 0, socket.AF_NETLINK),
    (JUMP_IF_EQUAL, 1, 0, socket.AF_PACKET),
    (RETURN, 0, 0, ALLOW),
    (RETURN, 0, 0, FAIL_WITH | errno.EAFNOSUPPORT),
]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in program))
libc = ctypes.CDLL(None)
assert libc.prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
assert libc.prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))) == 0
os.execvp(sys.argv[1], sys.argv[1:])
`);
