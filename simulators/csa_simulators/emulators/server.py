"""An instrument on a loopback socket, which the real `pyvisa` can open."""

import socket
import socketserver
import threading
from contextlib import suppress
from typing import Any

from csa_simulators.emulators.faults import Faults


class Server:
    """Serves a console on a free loopback port."""

    def __init__(self, name: str, console: Any, faults: Faults) -> None:
        self._name, self.console = name, console
        self.heard: list[str] = []
        self.late_replies = 0
        """This many replies come only once the next one is due, as after a timeout."""
        self._faults = faults
        self._owed: list[str] = []
        self._connections: set[socket.socket] = set()
        self._lock = threading.Lock()
        self._server = socketserver.ThreadingTCPServer(
            ("127.0.0.1", 0),
            lambda connection, *_: self._serve(connection),  # type: ignore[arg-type]
        )
        self.resource = f"TCPIP0::127.0.0.1::{self._server.server_address[1]}::SOCKET"
        self._thread = threading.Thread(
            target=self._server.serve_forever, args=(0.01,), name=f"{name}-emulator", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self._server.shutdown()
        for connection in list(self._connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self._server.server_close()
        self._thread.join()

    def _serve(self, connection: socket.socket) -> None:
        self._connections.add(connection)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError), connection.makefile("rb") as lines:
            for raw in lines:
                if hasattr(socket, "TCP_QUICKACK"):  # or each unanswered command costs 40 ms
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                with self._lock:
                    replies = self._answer(raw.decode().strip())
                connection.sendall("".join(r + self.console.line_end for r in replies).encode())
        self._connections.discard(connection)

    def _answer(self, line: str) -> list[str]:
        command, _, value = line.upper().partition(" ")
        self.heard.append(line)
        if "?" in command and self._faults.strikes(self._name, command):
            return ["\x15garbled"] * 8
        replies = [line] if self.console.echoes else []
        if (reply := self.console.handle(command, value)) is None:
            return replies
        self._owed.append(reply)
        if self.late_replies:
            self.late_replies -= 1
            return replies
        replies, self._owed = replies + self._owed, []
        return replies
