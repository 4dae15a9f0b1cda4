"""The kernel's TCP with TCP_MD5SIG, which Node cannot set. It echoes one connection.

Usage: md5-peer.py listen|connect LOCAL REMOTE PORT KEY
"""
import socket
import struct
import sys

TCP_MD5SIG = 14
role, local, remote, port, key = sys.argv[1:]
family = socket.AF_INET6 if ":" in remote else socket.AF_INET
# A sockaddr_in has the address after the port, and a sockaddr_in6 after the flow label too.
gap = bytes(6 if family == socket.AF_INET6 else 2)
peer = struct.pack("H", family) + gap + socket.inet_pton(family, remote)
sock = socket.socket(family)
sock.settimeout(60)
sock.setsockopt(socket.IPPROTO_TCP, TCP_MD5SIG, struct.pack("128sxxHxxxx80s", peer, len(key), key.encode()))
if role == "listen":
    sock.bind((local, int(port)))
    sock.listen()
    print("ready", flush=True)
    sock = sock.accept()[0]
else:
    sock.connect((remote, int(port)))
while data := sock.recv(65536):
    sock.sendall(data)
sock.close()
