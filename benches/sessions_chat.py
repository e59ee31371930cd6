"""`sessions_chat.py MODEL.gguf`: how much of each prompt llama.cpp's servers have cached.

Six conversations of four turns take turns in a seeded order, over three servers that each have
room for all six. It needs `llama-server` on PATH, and measures $RINGWAY or else the release build.
"""

import contextlib
import json
import random
import sys
import time
import urllib.request
from pathlib import Path
from typing import Any

import servers
from servers import Job, Server, Site

TOPICS = ["tides", "bread", "chess", "volcanoes", "bicycles", "bees"]
TURNS = 4
SETTINGS = {"plain balancing": "key = []", 'key = "chat"': 'key = "chat"'}


def cached_share(model: str, settings: str) -> tuple[int, int]:
    """The cached and the total prompt tokens of every turn but the first."""

    def llama(site: Site) -> list[str]:
        # By default, conversations that share only the system prompt would evict each other.
        slots = f"-c 3072 -np {len(TOPICS)} --slot-prompt-similarity 0.5 --cache-ram 0"
        options = f"--host 127.0.0.1 --port {site.port} -t 1 {slots} --offline --no-webui"
        return ["llama-server", "-m", model, *options.split()]

    def ringway(site: Site) -> list[str]:
        (site.folder / "ringway.toml").write_text(f"""
listeners = [{{ address = "127.0.0.1:{site.port}" }}]
[pools.llm]
{settings}
response_timeout = "10m"
upstreams = {json.dumps(site.upstreams)}
""")
        return [servers.binary(), "run", "--config", "ringway.toml"]

    with contextlib.ExitStack() as stack:
        llamas = [stack.enter_context(servers.running(llama, Job(), [], "0,1")) for _ in range(3)]
        for server in llamas:
            _await_model(server)
        addresses = [f"127.0.0.1:{server.site.port}" for server in llamas]
        return _converse(stack.enter_context(servers.running(ringway, Job(), addresses)))


def _converse(proxy: Server) -> tuple[int, int]:
    dice, cached, total = random.Random(1), 0, 0
    histories: dict[str, list[dict[str, str]]] = {topic: [] for topic in TOPICS}
    for turn in range(TURNS):
        for topic in dice.sample(TOPICS, len(TOPICS)):
            history = histories[topic]
            # Long enough at first that a server does not take it for another conversation.
            question = f"Tell me more, part {turn}." if turn else f"{topic} interest me. " * 15
            history.append({"role": "user", "content": question})
            answer = _ask(proxy, history)
            history.append(
                {"role": "assistant", "content": answer["choices"][0]["message"]["content"]}
            )
            if turn:
                cached += answer["usage"]["prompt_tokens_details"]["cached_tokens"]
                total += answer["usage"]["prompt_tokens"]
    return cached, total


def _ask(proxy: Server, messages: list[dict[str, str]]) -> Any:
    body = json.dumps({"messages": messages, "max_tokens": 4, "temperature": 0}).encode()
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(proxy.url("/v1/chat/completions"), body, headers)
    with urllib.request.urlopen(request, timeout=600) as response:
        return json.load(response)


def _await_model(server: Server) -> None:
    for _ in range(600):
        with contextlib.suppress(OSError), urllib.request.urlopen(server.url("/health"), timeout=5):
            return
        time.sleep(0.2)
    raise SystemExit("the model did not load")


if __name__ == "__main__":
    for name, settings in SETTINGS.items():
        cached, total = cached_share(str(Path(sys.argv[1]).resolve()), settings)
        print(f"{name}: {cached} of {total} prompt tokens cached ({cached / total:.0%})")
