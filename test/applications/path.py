# A device on the path. It copies Ethernet frames between two interfaces, and Scapy adds an option to some TCP segments.
# Usage: path.py <interface to the client> <interface to the server>. Each line of input is a new rule, in JSON:
# {"where": "syn" or "ack" or "data", "options": [hex, ...]}. Segments with data take the options in turn.
import json
import select
import socket
import sys

from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

ALL_PROTOCOLS = 3


def opened(name):
    result = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ALL_PROTOCOLS))
    result.bind((name, 0))
    return result


def place_of(tcp):
    return "syn" if "S" in tcp.flags else "data" if len(tcp.payload) > 0 else "ack"


def marked(frame, rule):
    packet = Ether(frame)
    if TCP not in packet:
        return frame
    # The last segments of an earlier connection may still be on their way.
    if place_of(packet[TCP]) == "syn":
        rule["port"] = packet[TCP].sport
    if packet[TCP].sport != rule.get("port") or place_of(packet[TCP]) != rule["where"] or not rule["options"]:
        return frame
    option = bytes.fromhex(rule["options"].pop(0))
    tcp = packet[TCP]
    tcp.options = tcp.options + [(option[0], option[2:])]
    del tcp.dataofs, tcp.chksum
    if IP in packet:
        del packet[IP].len, packet[IP].chksum
    else:
        del packet[IPv6].plen
    return bytes(packet)


client, server = map(opened, sys.argv[1:])
rule = {"where": None}
while True:
    for source in select.select([client, server, sys.stdin], [], [])[0]:
        if source is sys.stdin:
            rule = json.loads(sys.stdin.readline())
            print("ready", flush=True)
            continue
        frame, (_, _, kind, _, _) = source.recvfrom(65536)
        if kind != socket.PACKET_OUTGOING:
            server.send(marked(frame, rule)) if source is client else client.send(frame)
