"""ringway with `acme`, and its clients."""

import asyncio
import http.client
import json
import os
import socket
import ssl
from contextlib import closing

from aioquic.asyncio import connect
from aioquic.quic.configuration import QuicConfiguration
from cryptography.hazmat.primitives.serialization import Encoding
from harness import DEADLINE, HOST, Ringway, eventually, pool, run

UPSTREAM_PORT = 8000
NAME = "shop.test"
# OpenSSL's X509_V_FLAG_NO_CHECK_TIME: on a busy machine a certificate of seconds may lapse.
IGNORE_TIME = 0x200000


class Edge(Ringway):
    def __init__(self, folder, front, *names, **options):
        self.front = front
        super().__init__(folder, config(front, *names, **options))

    def entry(self, name=NAME):
        """The certificate's entry in /status."""
        listed = json.loads(self.admin("/status"))["certificates"]
        (entry,) = (each for each in listed if each["name"] == name)
        return entry

    def wait_for(self, what, condition):
        try:
            return eventually(what, condition)
        except AssertionError as error:
            raise AssertionError(self.log.read_text()) from error

    def wait_for_certificate(self, name=NAME):
        def is_settled():
            entry = self.entry(name)
            return entry["expires"] and not entry["error"]

        self.wait_for("a certificate", is_settled)

    def wait_for_error(self, *parts, name=NAME):
        """Each part must be in /status, in `ringway status` and in one line of the log."""

        def has_all(text):
            return all(part in (text or "") for part in parts)

        self.wait_for(parts, lambda: has_all(self.entry(name)["error"]))
        admin = f"--admin={HOST}:{self.admin_port}"
        assert has_all(run(os.environ["RINGWAY"], "status", admin))
        self.wait_for("the log", lambda: any(map(has_all, self.log.open())))

    def connect(self, name=NAME, context=None):
        context = context or trusting(self.front.pebble.root)
        plain = socket.create_connection((HOST, self.ports[0]), DEADLINE)
        connection = http.client.HTTPConnection(name)
        connection.sock = context.wrap_socket(plain, server_hostname=name)
        connection.auto_open = False
        return connection

    def shown(self, name=NAME, context=None):
        """The verified certificate of a new connection, which must serve a request."""
        with closing(self.connect(name, context)) as connection:
            assert get(connection) == b"hello"
            return connection.sock.getpeercert(binary_form=True)

    def shown_over_quic(self):
        async def handshake():
            settings = QuicConfiguration(
                alpn_protocols=["h3"], server_name=NAME, verify_mode=ssl.CERT_NONE
            )
            async with connect(HOST, self.ports[0], configuration=settings) as client:
                return client._quic.tls._peer_certificate.public_bytes(Encoding.DER)

        return asyncio.run(handshake())

    def stored(self, file=f"{NAME}.pem"):
        (folder,) = (self.folder / "acme").iterdir()
        return folder / file


def config(front, *names, port=443, listener="", more="", ca=True):
    """`listener` goes into the TLS listener's table, and `more` after it."""
    trust = f'ca = "{front.pebble.ca}"' if ca else ""
    return f"""workers = 1
        [[listeners]]
        address = "{HOST}:{port}"
        acme = {json.dumps(names or [NAME])}
        {listener}
        {more}
        [acme]
        agree_to_terms = true
        storage = "acme"
        email = "ops@shop.test"
        directory = "{front.directory}"
        {trust}
        {pool("api", {"a": UPSTREAM_PORT})}"""


def trusting(root):
    context = ssl.create_default_context(cafile=root)
    context.verify_flags = IGNORE_TIME
    return context


def get(connection):
    connection.request("GET", "/")
    return connection.getresponse().read()


def curl(front, url, *flags):
    ports = (f"--resolve={NAME}:{port}:{HOST}".split("=") for port in (80, 443))
    flags = [*flags, *(word for pair in ports for word in pair)]
    return run("curl", "-fsS", "--noproxy", "*", "--cacert", front.pebble.root, *flags, url)
