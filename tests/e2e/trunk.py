"""Puts Linux hosts on VLANs, whether or not the kernel has 802.1Q."""

import select
import socket
import struct
import threading

from harness import Host

SOL_PACKET, PACKET_AUXDATA, ALL_PROTOCOLS = 263, 8, 3


def packet_socket(namespace, device):
    made = namespace.socket(socket.AF_PACKET, socket.SOCK_RAW)
    made.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)  # Which is where Linux puts a tag.
    made.bind((device, ALL_PROTOCOLS))
    return made


def add_vlan_host(network, trunk_host, vlan):
    """A host on subnet `vlan`, whose frames share `trunk_host`'s cable with that tag."""
    host = Host(vlan)
    network.namespaces.append(host)
    trunk_host.ip(f"link add access{vlan} up type veth peer name eth0 netns {host.path}")
    host.bring_up()
    host.run("ethtool -K eth0 tx off")
    trunk, access = packet_socket(trunk_host, "eth0"), packet_socket(trunk_host, f"access{vlan}")
    done = threading.Event()

    def switch():
        with trunk, access:
            while not done.is_set():
                for ready in select.select([trunk, access], [], [], 0.05)[0]:
                    frame, [(_, _, auxiliary)], _, (_, _, kind, *_) = ready.recvmsg(2000, 100)
                    if kind == socket.PACKET_OUTGOING:
                        continue
                    if ready is access:
                        trunk.send(frame[:12] + struct.pack("!HH", 0x8100, vlan) + frame[12:])
                    elif auxiliary[16] == vlan:
                        access.send(frame)

    thread = threading.Thread(target=switch)
    thread.start()
    network.cleanup.callback(thread.join)
    network.cleanup.callback(done.set)
    return host
