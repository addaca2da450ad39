"""Hands one job to the server in `model_surface.py`: SOCKET ARGUMENTS..."""

import json
import os
import socket
import sys

with socket.socket(socket.AF_UNIX) as connection:
    connection.connect(sys.argv[1])
    connection.sendall(json.dumps([os.getcwd(), *sys.argv[2:]]).encode() + b"\n")
    sys.exit(int(connection.recv(8) or 1))
