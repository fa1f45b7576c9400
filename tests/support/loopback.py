"""Keeping the ranks of a test on this machine."""

import socket


def gloo_environment():
    """Variables that bind gloo to the loopback interface."""
    name = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    return {"GLOO_SOCKET_IFNAME": name}
