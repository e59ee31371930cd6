"""Real Valkey and Redis servers, and a link to one that can fail."""

import contextlib
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

from harness import HOST, eventually

FAULTS = ["killed", "hung", "slow", "emptied", "full", "cut off"]


def hold_port():
    """A socket that holds a port, so that a server can come and go with SO_REUSEADDR."""
    held = socket.socket()
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    held.bind((HOST, 0))
    return held


class Store:
    """`program` is valkey or redis. It keeps nothing on disk, so a restart empties it."""

    def __init__(self, folder, program="valkey", settings="", password=None, tls=None, mode=()):
        self.held = hold_port()
        self.port = self.held.getsockname()[1]
        self.folder = Path(folder) / f"store-{self.port}"
        self.folder.mkdir()
        self.server = [f"{program}-server", "store.conf", *mode]
        self.client = [f"{program}-cli", "-h", HOST, "-p", str(self.port)]
        lines = [f"bind {HOST}", 'save ""', "logfile store.log", f"port {0 if tls else self.port}"]
        if password:
            lines += [f'requirepass "{password}"', f'masterauth "{password}"']
            self.client += ["--no-auth-warning", "-a", password]
        if tls:
            lines += [f"tls-port {self.port}", "tls-auth-clients no", f"tls-ca-cert-file {tls}"]
            lines += [f"tls-cert-file {tls}", f"tls-key-file {tls.with_suffix('.key')}"]
            lines += ["tls-replication yes", "tls-cluster yes"]
            self.client += ["--tls", "--cacert", str(tls)]
        (self.folder / "store.conf").write_text("\n".join([*lines, settings, ""]))
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.held.close()

    def start(self):
        self.process = subprocess.Popen(self.server, cwd=self.folder)
        try:
            eventually("the store", lambda: self.ask("PING") == "PONG")
        except BaseException:
            self.kill()
            raise

    def kill(self):
        self.process.kill()
        self.process.wait()

    def hang(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def ask(self, *words):
        command = [*self.client, *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
        return done.stdout.strip()

    def sessions(self):
        """The keys of sessions, as opposed to the few by which instances talk."""
        return self.ask("KEYS", "*:*:*").split()


class Link:
    """A TCP relay. While it is cut, its bytes are lost with no reset, as in a partition."""

    def __init__(self, port):
        self.target, self.delay, self.is_cut = port, 0, False
        self.listener = socket.create_server((HOST, 0))
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                threading.Thread(target=self._relay, args=[near], daemon=True).start()

    def _relay(self, near):
        with (
            near,
            contextlib.suppress(OSError),
            socket.create_connection((HOST, self.target)) as far,
        ):
            back = threading.Thread(target=self._copy, args=[far, near], daemon=True)
            back.start()
            self._copy(near, far)
            back.join()

    def _copy(self, source, sink):
        is_broken = False
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                time.sleep(self.delay)
                is_broken |= self.is_cut
                if not is_broken:
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def fault(kind, store, links, delay):
    """One of FAULTS, for the length of a `with`. Only the last link is cut."""

    def slow(seconds):
        for link in links:
            link.delay = seconds

    def cut(is_cut):
        links[-1].is_cut = is_cut

    def limit(size):
        store.ask("CONFIG", "SET", "maxmemory", size)

    begin, end = {
        "killed": (store.kill, store.start),
        "hung": (store.hang, store.resume),
        "slow": (lambda: slow(delay), lambda: slow(0)),
        "emptied": (lambda: store.ask("FLUSHALL"), lambda: None),
        "full": (lambda: limit(1), lambda: limit(0)),
        "cut off": (lambda: cut(True), lambda: cut(False)),
    }[kind]
    begin()
    yield
    end()
