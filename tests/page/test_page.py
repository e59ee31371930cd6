"""The status page, used as an operator would."""

import datetime
import json
import os
import re
import signal
from pathlib import Path

import pytest
from demo import Demo
from harness import (
    HOST,
    LISTENER,
    TLS_LISTENER,
    Ringway,
    certify,
    eventually,
    fetch,
    pool,
    reserve_port,
    run,
)
from playwright.sync_api import expect

SCREENSHOTS = Path(__file__).parents[2] / "target/page"
NUMBER = re.compile(r"^(?!0$)\d")
LOOKS = {
    "light": {"color_scheme": "light"},
    "dark": {"color_scheme": "dark"},
    "phone": {"width": 360, "height": 740, "is_mobile": True, "has_touch": True},
}


def link(proxy):
    return f"http://{HOST}:{proxy.admin_port}/"


def row(page, name):
    return page.locator(f"tr[data-upstream='{name}']")


def tile(page, title):
    return page.locator(".tiles > div", has_text=title).locator("b")


def dots(page):
    """The owner of each sample key."""
    circles = page.locator(".dots circle")
    expect(circles).to_have_count(120)
    return circles.evaluate_all("all => all.map(dot => dot.dataset.upstream)")


def key_of(demo, name):
    """A key that real requests take to this upstream."""
    keys = (f"user-{n}" for n in range(200))
    answer = f"Hello from {name}\n".encode()
    return next(
        key
        for key in keys
        if fetch(demo.ports[0], "/", {"Session-ID": key})[1] == answer
    )


def certify_between(folder, start, end):
    """Writes site.key and site.pem. Of openssl's commands, only `ca` takes dates."""
    certify(folder)
    (folder / "index").touch()
    settings = "database=index\nnew_certs_dir=.\ncopy_extensions=copy\npolicy=any\n"
    settings += "serial=serial\n[any]\ncommonName=supplied\n"
    (folder / "ca.cnf").write_text("[ca]\ndefault_ca=own\n[own]\n" + settings)
    dates = f"-startdate {start:%y%m%d%H%M%SZ} -enddate {end:%y%m%d%H%M%SZ}"
    sign = "ca -batch -config ca.cnf -selfsign -keyfile site.key -md sha256 -rand_serial"
    for command in [
        "req -new -key site.key -subj /CN=localhost -addext subjectAltName=DNS:localhost -out csr",
        f"{sign} {dates} -in csr -out site.pem -notext",
    ]:
        run("openssl", *command.split(), cwd=folder)


def fits(page):
    """Whether nothing needs scrolling sideways."""
    return page.locator("html, .scroller").evaluate_all(
        "all => all.every(node => node.scrollWidth <= node.clientWidth)"
    )


def test_it_shows_shares_and_live_traffic(demo, visit):
    page = visit(demo.link())
    expect(page.locator("#readiness")).to_have_text("ready")
    for name, upstream in demo.upstreams().items():
        share = row(page, name).locator("[data-label=Share]")
        expect(share).to_have_text(f"{upstream['share']:.1%}")
        expect(row(page, name).locator("[data-label='Req/s']")).to_have_text(NUMBER)
    expect(tile(page, "Requests")).to_have_text(NUMBER)
    expect(tile(page, "Errors")).to_have_text("0.0%")
    expect(tile(page, "Median")).to_have_text(re.compile(r"\d m?s$"))


def test_only_a_failed_upstream_s_keys_move_and_the_change_is_listed(demo, visit):
    page = visit(demo.link())
    before, share = dots(page), demo.upstreams()["b"]["share"]
    demo.switch("b", "down")
    expect(row(page, "b").locator(".badge")).to_have_text("down")
    expect(row(page, "b").locator(".error")).to_contain_text("503")
    expect(row(page, "b").locator(".note")).to_have_text(re.compile(r"^for \d+ s$"))
    expect(page.locator(".count")).to_have_text("2 of 3 up")
    expect(page.locator(".dots .away")).to_have_count(before.count("b"))
    for old, new in zip(before, dots(page), strict=True):
        assert (old == "b") == (old != new)
    change = page.locator("#changes li")
    expect(change).to_contain_text("down: b")
    moved = float(re.search(r"([\d.]+)% of keys moved", change.inner_text())[1])
    assert moved == pytest.approx(share * 100, abs=0.5)

    demo.switch("b", "up")
    expect(page.locator(".dots .away")).to_have_count(0)
    assert dots(page) == before


def test_by_keyboard_alone_a_key_s_owner_is_found_and_explained(demo, visit):
    page, key = visit(demo.link()), key_of(demo, "b")
    box, answer = page.get_by_label("Where does a key land?"), page.locator("output")
    expect(box).to_be_visible()
    for stop in ["#pause", ".scroller", "select", ".locate input"]:
        page.keyboard.press("Tab")
        expect(page.locator(stop)).to_be_focused()
    page.keyboard.type(key + "\n")
    expect(answer.locator(".owner bdi")).to_have_text("b")
    expect(answer.locator(".fallback")).to_have_count(2)
    stand_in = answer.locator(".fallback bdi").first.inner_text()

    demo.switch("b", "down")
    expect(answer).to_contain_text(f"{stand_in} stands in, since b is down")
    expect(box).to_be_focused()
    expect(box).to_have_value(key)

    digest = answer.locator("code").inner_text()
    box.fill("::ffff:127.0.0.1")
    expect(answer.locator("code")).not_to_have_text(digest)
    digest = answer.locator("code").inner_text()
    page.get_by_label("Key source").select_option("ip")
    expect(answer.locator("code")).not_to_have_text(digest)


def test_pause_holds_the_page_still(demo, visit):
    page = visit(demo.link())
    expect(page.locator(".count")).to_have_text("3 of 3 up")
    page.get_by_role("button", name="Pause").press("Enter")
    demo.switch("b", "down")
    # Another tab needs two polls to show a rate.
    expect(tile(visit(demo.link()), "Requests")).to_have_text(NUMBER)
    expect(page.locator("#readiness")).to_have_text("paused")
    expect(page.locator(".count")).to_have_text("3 of 3 up")
    page.get_by_role("button", name="Pause").press("Enter")
    expect(page.locator(".count")).to_have_text("2 of 3 up")


def test_a_token_comes_from_the_link_or_is_asked_for(tmp_path, visit):
    with Demo(tmp_path, admin=":0") as demo:
        address, token = demo.link().split("#token=")
        page = visit(demo.link())
        expect(page.locator(".count")).to_have_text("3 of 3 up")
        assert page.url == address
        page.reload()
        assert set(dots(page)) == {"a", "b", "c"}

        page = visit(address)
        expect(page.get_by_label("Token")).to_be_focused()
        expect(page.locator(".pool")).to_have_count(0)
        page.keyboard.type("wrong\n")
        expect(page.locator("#login .bad")).to_contain_text("That token is wrong")
        page.keyboard.type(token + "\n")
        expect(page.locator(".count")).to_have_text("3 of 3 up")
        expect(page.locator("#login")).to_be_hidden()


def test_another_origin_s_page_cannot_reload(demo, browser):
    page = browser.new_page()
    page.goto(f"http://{HOST}:{demo.ports[0]}/")
    with page.expect_response(link(demo) + "reload") as answer:
        post = "url => fetch(url, { method: 'POST', mode: 'no-cors' }).catch(() => {})"
        page.evaluate(post, link(demo) + "reload")
    assert answer.value.status == 403
    page.close()
    assert json.loads(demo.admin("/status"))["generation"] == 1


def test_names_keys_and_faults_stay_text(demo, tmp_path, visit):
    markup = "<img src=x onerror=alert(1)></script>" + "w" * 200
    port = demo.port_of("a")
    config = LISTENER + pool(f'"{markup}"', {markup: port, "__proto__": port})
    with Ringway(tmp_path, config) as proxy:
        page = visit(link(proxy), **LOOKS["phone"])
        expect(page.locator(".pool h2")).to_have_text(markup)
        expect(page.locator(".name")).to_have_text([markup, "__proto__"])
        page.get_by_label("Where does a key land?").fill(markup)
        expect(page.locator("output")).to_contain_text(markup)

        proxy.reload(LISTENER + pool(f'"{markup}"', {"__proto__": port}))
        expect(page.locator("#changes")).to_contain_text(f"removed {markup}")
        proxy.configure(f'"<img src=x>" = 1\n{config}')
        proxy.process.send_signal(signal.SIGHUP)
        expect(page.locator("#faults")).to_contain_text("<img src=x>")
        expect(page.locator("img")).to_have_count(0)
        assert fits(page)

        proxy.reload(config)
        expect(page.locator("#faults")).to_be_hidden()


def test_marks_that_reorder_text_are_spelt_out(demo, tmp_path, visit):
    name, shown = "a\u202eb", r"a\u{202e}b"
    config = LISTENER + pool(f'"{name}"', {name: demo.port_of("a")})
    with Ringway(tmp_path, config) as proxy:
        page = visit(link(proxy))
        page.get_by_label("Where does a key land?").fill("key")
        for place in [".pool h2", ".name", "output .owner bdi"]:
            expect(page.locator(place)).to_have_text(shown)
        assert "\u202e" not in page.locator("body").inner_text()


def test_large_keyless_and_failing_pools(demo, tmp_path, visit):
    with reserve_port() as held:
        alive, dead = demo.port_of("a"), held.getsockname()[1]
        slow = "health = { interval = '1h', timeout = '1m' }"
        many = {f"u{n}": alive for n in range(119)} | {"last": dead}
        routes = "".join(
            f"[[routes]]\npath = '/{name}'\npool = '{name}'\n"
            for name in ["large", "keyless", "failing"]
        )
        pools = (
            pool("large", many, f"key = 'uri'\nalgorithm = 'nginx'\n{slow}")
            + pool("keyless", {"a": alive, "b": alive}, "key = []")
            + pool("failing", {"gone": dead}, "key = 'ip'\nhealth.all_down = 'reject'")
        )
        with Ringway(tmp_path, LISTENER + routes + pools) as proxy:
            page = visit(link(proxy))
            large, keyless, failing = (
                page.get_by_role("region", name=f"Pool {name}")
                for name in ["large", "keyless", "failing"]
            )
            expect(large.locator("tbody tr")).to_have_count(50)
            expect(large.locator(".name").first).to_have_text("last")
            assert all(dots(large))
            large.get_by_role("button", name="Show more").click()
            expect(large.locator("tbody tr")).to_have_count(120)
            expect(keyless.locator("figcaption")).to_contain_text("With no key")
            expect(keyless.locator(".locate")).to_be_hidden()

            def shows_errors():
                assert fetch(proxy.ports[0], "/failing")[0] == 503
                return tile(failing, "Errors").inner_text() == "100.0%"

            eventually("the errors", shows_errors)
            failing.get_by_label("Where does a key land?").fill("::1")
            expect(failing.locator("output")).to_contain_text("refused with 503")
            page.screenshot(path=SCREENSHOTS / "pools.png", full_page=True)


def test_what_is_wrong_comes_first(demo, tmp_path, visit):
    with reserve_port() as held:
        alive, dead = demo.port_of("a"), held.getsockname()[1]
        config = (
            f"store.url = 'redis://:hunter2@{HOST}:{dead}'\n{LISTENER}"
            "[[routes]]\npool = 'api'\n[[routes]]\npath = '/z'\npool = 'zone'\n"
            + pool("api", {"a": alive, "b": dead}, "sessions = true")
            + pool("zone", {"gone": dead})
        )
        with Ringway(tmp_path, config) as proxy:
            page = visit(link(proxy), **LOOKS["phone"])
            expect(page.locator("#problems li")).to_have_text(
                [
                    "Pool zone has no upstream that is up.",
                    re.compile("^The session store is down"),
                    "In pool api, b is down.",
                ]
            )
            expect(page.locator(".pool h2")).to_have_text(["zone", "api"])
            expect(row(page, "a").locator(".sessions")).to_be_visible()
            expect(row(page, "gone").locator(".sessions")).to_be_hidden()
            expect(page.locator("#listeners")).to_contain_text(f":{proxy.ports[0]}")
            expect(page.locator("#routes li")).to_have_text(
                ["any request → pool api", "path /z → pool zone"]
            )
            assert "hunter2" not in page.content() + proxy.admin("/status")
            page.screenshot(path=SCREENSHOTS / "problems.png", full_page=True)
            assert fits(page)


def test_a_certificate_that_is_expiring_or_missing_comes_first(demo, tmp_path, visit):
    today = datetime.datetime.now(datetime.UTC)
    start, end = (today + datetime.timedelta(days) for days in [-80, 3])
    certify_between(tmp_path, start, end)
    with reserve_port() as closed:
        acme = (
            "acme = ['a.example.test']\n[acme]\nagree_to_terms = true\nstorage = 'acme'\n"
            f"directory = 'https://{HOST}:{closed.getsockname()[1]}/'\n"
        )
        config = TLS_LISTENER + acme + pool("api", {"a": demo.port_of("a")})
        with Ringway(tmp_path, config) as proxy:
            page = visit(link(proxy), **LOOKS["phone"])
            expect(page.locator("#problems li")).to_have_text(
                [
                    re.compile("a.example.test has not been issued yet. Getting a new"),
                    re.compile(f"site.pem expires on {end:%Y-%m-%d}"),
                ]
            )
            expect(page.locator("#certificates li")).to_have_count(2)
            page.screenshot(path=SCREENSHOTS / "certificates.png", full_page=True)
            assert fits(page)
            address = f"{HOST}:{proxy.admin_port}"
            table = run(os.environ["RINGWAY"], "status", "--admin", address)
            assert re.search(r"site.pem +file +expiring", table), table


def test_a_thousand_upstreams_are_filtered_and_sorted_by_keyboard(
    demo, tmp_path, visit
):
    address = f"{HOST}:{demo.port_of('a')}"
    entries = ", ".join(
        f"{{ name = 'u{n}', address = '{address}', weight = {1 + 8 * (n == 777)} }}"
        for n in range(1000)
    )
    settings = "algorithm = 'modulo'\nhealth = { interval = '1h', timeout = '1m' }"
    config = f"{LISTENER}[pools.api]\n{settings}\nupstreams = [{entries}]\n"
    with Ringway(tmp_path, config) as proxy:
        page = visit(link(proxy))
        page.get_by_label("Filter upstreams").press_sequentially("U77")
        expect(page.locator(".toolbar span")).to_have_text("11 of 1000 match")
        expect(page.locator(".name").first).to_have_text("u77")
        page.keyboard.press("Tab")
        page.keyboard.type("Largest")
        expect(page.locator(".name").first).to_have_text("u777")
        expect(page.get_by_label("Sort upstreams")).to_be_focused()
        page.screenshot(path=SCREENSHOTS / "thousand.png", full_page=True)


def test_it_says_when_the_proxy_is_silent_and_recovers(demo, visit):
    page = visit(demo.link())
    expect(page.locator("#readiness")).to_have_text("ready")
    demo.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator("#trouble")).to_contain_text("does not answer")
        expect(page.locator("#readiness")).to_have_text("unreachable")
    finally:
        demo.process.send_signal(signal.SIGCONT)
    expect(page.locator("#readiness")).to_have_text("ready")
    expect(page.locator("#trouble")).to_be_hidden()


@pytest.mark.parametrize("look", LOOKS)
def test_each_look_fits_its_screen(demo, visit, look):
    key = key_of(demo, "b")
    page = visit(demo.link(), reduced_motion="reduce", **LOOKS[look])
    page.get_by_label("Where does a key land?").fill(key)
    demo.switch("b", "down")
    expect(page.locator("output .passed")).to_be_visible()
    expect(row(page, "b").locator("[data-label='Req/s']")).to_have_text("0")
    page.screenshot(path=SCREENSHOTS / f"{look}.png", full_page=True)
    assert fits(page)
    colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
    assert (int(re.search(r"\d+", colour)[0]) < 128) == (look == "dark")
