"""A loopback relay that can be cut as a cable is: silently, with no error at either end."""

import contextlib
import select
import socket
import threading


class Cable:
    """Connections that were open during a cut stay deaf for ever; later ones work."""

    def __init__(self, near, far):
        self.is_cut, self._cuts = False, 0
        self.connections = 0
        self._servers = [socket.create_server((near.host, near.port + n)) for n in (0, 1)]
        for offset, server in enumerate(self._servers):
            target = far.host, far.port + offset
            threading.Thread(target=self._accept, args=(server, target), daemon=True).start()

    def cut(self):
        self.is_cut = True
        self._cuts += 1

    def mend(self):
        self.is_cut = False

    def close(self):
        for server in self._servers:
            with server, contextlib.suppress(OSError):
                server.shutdown(socket.SHUT_RDWR)  # which ends a waiting accept

    def _accept(self, server, target):
        with contextlib.suppress(OSError):
            while True:
                client = server.accept()[0]
                self.connections += 1
                threading.Thread(target=self._relay, args=(client, target), daemon=True).start()

    def _relay(self, client, target):
        cuts, born_cut = self._cuts, self.is_cut
        with client, contextlib.suppress(OSError):
            with socket.create_connection(target) as daemon:
                for end in (client, daemon):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while not born_cut and cuts == self._cuts:
                    for end in select.select([client, daemon], [], [], 0.1)[0]:
                        if not (data := end.recv(2**20)):
                            return
                        (daemon if end is client else client).sendall(data)
            while client.recv(2**20):
                pass
