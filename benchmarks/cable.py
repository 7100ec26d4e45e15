"""A loopback relay that can be cut as a cable is: silently, with no error at either end."""

import contextlib
import select
import socket
import threading


class Cable:
    """Connections that were open during a cut stay deaf for ever; later ones work."""

    def __init__(self, near, far):
        self.is_cut, self._cuts = False, 0
        for offset in (0, 1):
            server = socket.create_server((near.host, near.port + offset))
            target = far.host, far.port + offset
            threading.Thread(target=self._accept, args=(server, target), daemon=True).start()

    def cut(self):
        self.is_cut = True
        self._cuts += 1

    def mend(self):
        self.is_cut = False

    def _accept(self, server, target):
        while True:
            client = server.accept()[0]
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
