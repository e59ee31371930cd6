"""A path for UDP that loses packets, and that can change the client's port as a NAT does."""

import random
import select
import socket
import threading

from harness import HOST


class Relay:
    """Passes packets between the clients of `port` and `target`, and drops `loss` of them."""

    def __init__(self, target, loss=0.0, move_every=None):
        self.target, self.loss, self.move_every = (HOST, target), loss, move_every
        self.dropped = self.moves = 0
        self.front = bind()
        self.port = self.front.getsockname()[1]
        # For each client, the socket that stands for it, and the bytes that it has had there.
        self.backs, self.carried = {}, {}
        self.chance = random.Random(1)
        self.stop = threading.Event()
        self.thread = threading.Thread(target=self.run)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.stop.set()
        self.thread.join()
        for each in [self.front, *self.backs.values()]:
            each.close()

    def run(self):
        while not self.stop.is_set():
            clients = {back: client for client, back in self.backs.items()}
            for ready in select.select([self.front, *clients], [], [], 0.05)[0][:1]:
                packet, sender = ready.recvfrom(65536)
                if self.chance.random() < self.loss:
                    self.dropped += 1
                elif ready is self.front:
                    self.back_for(sender).sendto(packet, self.target)
                else:
                    self.carried[clients[ready]] += len(packet)
                    self.front.sendto(packet, clients[ready])

    def back_for(self, client):
        old = self.backs.get(client)
        if old and not (self.move_every and self.carried[client] >= self.move_every):
            return old
        self.backs[client], self.carried[client] = bind(), 0
        if old:
            old.close()
            self.moves += 1
        return self.backs[client]


def bind():
    bound = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    bound.bind((HOST, 0))
    return bound
