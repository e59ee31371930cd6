import tempfile

import pytest
from capped import Capped, serve
from harness import LISTENER, TLS_LISTENER, Ringway, certify, pool

pytest_plugins = ["common_fixtures"]


@pytest.fixture
def upstream(stack):
    return stack.enter_context(serve())


@pytest.fixture
def fast(tmp_path, upstream, stack):
    """The plain and TLS ports of an upstream that can take a flood: another ringway."""
    folder = tempfile.mkdtemp(dir=tmp_path)
    certify(folder)
    config = f"workers = 1\n{LISTENER}{TLS_LISTENER}[[routes]]\nrespond.status = 200\n"
    config += pool("unused", {"a": upstream.server_port})
    return stack.enter_context(Ringway(folder, config)).ports


@pytest.fixture
def start(tmp_path, upstream, stack, request):
    def start(preamble="", pools=None, cap="256m"):
        pools = pools or pool("api", {"a": upstream.server_port})
        proxy = stack.enter_context(Capped(tmp_path, LISTENER + preamble + pools, cap))
        # Or a failed test would leave the proxy waiting for its requests.
        stack.callback(upstream.release.set)
        print(f"\n{request.node.name}:", end="")
        stack.callback(lambda: print(f"\n  peak: {proxy.memory('VmHWM'):.0f} MiB of {cap}"))
        return proxy

    return start
