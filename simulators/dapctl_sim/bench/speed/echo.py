"""The least that a server can do with a step: the floor under the daemon's round trip. Run as a process."""

import os
import sys
import threading

import msgpack
import zmq


def serve(endpoint: str, inputs: int) -> None:
    """Prints the endpoint that it has bound, and ends when its stdin closes."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.ROUTER)
    socket.bind(endpoint)
    print(socket.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    rest = [0.0] * inputs
    while True:
        frames = socket.recv_multipart()
        frames[-1] = msgpack.packb({"t": msgpack.unpackb(frames[-1])["t"], "u": rest})
        socket.send_multipart(frames)


def _end_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]))
