"""The page as its server gives it: what it shows, what it changes, and whom it refuses. And then in a browser."""

import json
import os
import re
import signal
import ssl
import subprocess
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
from html import unescape

import pytest
from rigs.equipment import program
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from dapctl_transport.storage import read_journal
from dapctl_transport.web import board, routes

PASSWORD = "correct hörse"
PARTS = "", "loop", "loops", "present", "trends", "model"


def names(reply):
    return [unescape(name) for name in re.findall("<h2>(.*?)</h2>", reply.markup)]


def confirm(page, **form):
    return page.post("confirm", ticket=page.post("propose", **form).field("ticket"))


def status_of(site, name):
    with site.client(name) as client:
        return client.status()


# What it shows


def test_the_overview_has_the_worst_first_and_can_be_searched(site, show, monkeypatch):
    page = show()
    overview = page.get("loops")
    assert names(overview)[:2] == ["cellar", "attic"]
    assert set(names(overview)[2:]) == {"kitchen", "shed", site.odd}
    assert "5 loops 2 critical" in overview.text
    assert "cellar.toml: plant.states" in overview.text
    assert names(page.get("loops", find="KITCH")) == ["kitchen"]
    assert names(page.get("loops", find="critical")) == ["cellar", "attic"]
    assert re.search("2 critical .* No loop matches", page.get("loops", find="garage").text)
    monkeypatch.setattr("dapctl_transport.web.pages.overview.MOST_SHOWN", 3)
    assert len(names(page.get("loops"))) == 3
    assert "the worst 3 of 5" in page.get("loops").text


def test_a_loop_has_its_health_its_trends_and_its_model(show, wait_for):
    page = show()
    attic = page.get("present", name="attic").text
    assert all(words in attic for words in ("No step for", "Remedy", "At the last step"))
    wait_for(lambda: "mean distance from setpoint" in page.get("trends", name="kitchen").text)
    trends = page.get("trends", name="kitchen", zone="Asia/Kolkata").text
    assert all(words in trends for words in ("Room (°C)", "Valve (%)", "Timeline", "Events", "UTC+05:30"))
    assert "No step was recorded" in page.get("trends", name="kitchen", span=60, end=int(time.time()) - 86_400).text
    assert "The last one before it was" in page.get("trends", name="kitchen", span=60, end=int(time.time()) + 999).text
    assert "Room (°C)" in page.get("trends", name="kitchen", span="soon", end="9" * 400, zone="../\0").text
    assert re.search(r"Valve → Room gain 0\.(19|2).* Stability margins", page.get("model", name="kitchen").text)
    assert "No model has been learned" in page.get("model", name="attic").text
    assert "no loop of this name" in page.get("present", name="garage").text
    assert all(page.get(part, name=name).status == 200 for part in PARTS for name in ("cellar", "garage"))


def test_a_daemon_that_hangs_is_never_shown_as_well_and_its_history_stays(site, show, wait_for, monkeypatch):
    page = show(operates=True, deadline=0.3)
    wait_for(lambda: "Room" in page.get("trends", name="kitchen").text)
    ticket = wait_for(lambda: page.post("propose", name="kitchen", frozen="no").field("ticket"))
    site.process.send_signal(signal.SIGSTOP)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(board, "DEADLINE", 0.3)
            wait_for(lambda: "unavailable" in page.get("present", name="kitchen").text)
            assert "<form" not in page.get("present", name="kitchen").markup
            wait_for(lambda: "5 loops 5 critical" in page.get("loops").text)
            assert page.post("propose", name="kitchen", mode="manual").status == 409
            assert "it may have been made" in page.post("confirm", ticket=ticket).text
            assert "Room (°C)" in page.get("trends", name="kitchen").text
            assert re.search("last model in the journal.* Valve → Room", page.get("model", name="kitchen").text)
    finally:
        site.process.send_signal(signal.SIGCONT)
    wait_for(lambda: "unavailable" not in page.get("present", name="kitchen").text)


# What it changes


def test_it_only_shows_unless_started_to_operate(site, show):
    page, other = show(), show(operates=True)
    assert "<form" not in page.get("present", name="kitchen").markup
    ticket = other.post("propose", name="kitchen", mode="manual").field("ticket")
    assert ticket
    for refusal in page.post("propose", name="kitchen", mode="manual"), page.post("confirm", ticket=ticket):
        assert (refusal.status, "--operate" in refusal.text) == (403, True)
    assert status_of(site, "kitchen")["mode"] != "manual"


def test_a_change_is_made_once_confirmed_and_the_journal_says_by_whom(site, show):
    page = show(operates=True)
    question = page.post("propose", name="attic", mode="manual")
    assert "attic Switch to manual?" in question.text
    assert status_of(site, "attic")["mode"] != "manual"
    assert "Done" in page.post("confirm", ticket=question.field("ticket")).text
    assert "Done" in confirm(page, name="attic", frozen="yes").text
    assert "Done" in confirm(page, name="attic", state=0, setpoint="-2.5").text
    recorded = [event for event in read_journal(site.state("attic")).events if "by" in event.fields]
    assert [event.name for event in recorded] == ["mode", "freeze", "setpoint"]
    assert {event.fields["by"] for event in recorded} == {"web page, 127.0.0.1"}
    assert [status_of(site, "attic")[key] for key in ("mode", "frozen", "setpoint")] == ["manual", True, [-2.5]]
    assert "web page, 127.0.0.1" in page.get("trends", name="attic").text

    confirm(page, name="attic", mode="auto")
    confirm(page, name="attic", frozen="no")
    assert page.post("confirm", ticket=question.field("ticket")).status == 409
    status = status_of(site, "attic")
    assert status["mode"] != "manual"
    assert not status["frozen"]


def test_a_loop_without_a_journal_says_so(show):
    page = show(operates=True)
    assert "In force, but not recorded" in confirm(page, name="shed", frozen="no").text
    assert "service.state_dir" in page.get("trends", name="shed").text


def test_a_setpoint_leaves_the_other_states_what_they_have_by_then(site, show):
    page = show(operates=True)
    ticket = page.post("propose", name=site.odd, state=1, setpoint="23").field("ticket")
    with site.client(site.odd) as client:
        client.set_setpoint([21, 22])
    page.post("confirm", ticket=ticket)
    assert status_of(site, site.odd)["setpoint"] == [21, 23]


def test_a_question_warns_and_lapses_and_nonsense_gets_none(site, show, monkeypatch):
    monkeypatch.setattr(routes, "CONFIRM_SECONDS", 0.0)
    page = show(operates=True)
    question = page.post("propose", name="kitchen", state=0, setpoint="210")
    assert re.search("from 20 °C to 210 °C.* beyond x_max", question.text)
    ticket = question.field("ticket")
    assert ticket
    assert "ask again" in page.post("confirm", ticket=ticket).text
    for text in "", "nan", "1e999", "21,5", "<b>":
        assert f"is {text!r}; expected a number" in page.post("propose", name="kitchen", state=0, setpoint=text).text
    for form in {}, {"mode": "fallback"}, {"state": 1, "setpoint": 5}, {"state": -1, "setpoint": 5}:
        assert page.post("propose", name="kitchen", **form).status == 400
    assert status_of(site, "kitchen")["setpoint"] == [20]


# Whom it refuses


def test_no_other_host_name_or_site_reads_or_steers(site, show):
    page = show(operates=True)
    for path in (*PARTS, "live.js", "login", "nothing"):
        refusal = page.get(path, {"Host": f"other.test:{page.port}"}, name="kitchen")
        assert (refusal.status, "--host" in refusal.text) == (403, True)
        assert page.get(path, {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"}).status == 403
    linked = page.get("", {"Host": "localhost", "Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"})
    assert linked.status == 200
    assert "frame-ancestors 'none'" in linked.headers["Content-Security-Policy"]

    ticket = page.post("propose", {"Origin": page.url[:-1]}, name="kitchen", mode="manual").field("ticket")
    assert ticket
    for headers in (
        {"Host": "other.test", "Origin": "http://other.test"},
        {"Origin": "http://other.test"},
        {"Origin": f"http://127.0.0.1:{page.port + 1}"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "document"},
        {"X-Xsrftoken": ""},
        {"X-Xsrftoken": "00" * 16},
    ):
        assert page.post("confirm", headers, ticket=ticket).status == 403
    assert page.get("confirm", ticket=ticket).status == 405
    assert status_of(site, "kitchen")["mode"] != "manual"


def test_with_a_password_nothing_is_shown_or_changed_without_it(show):
    page = show(operates=True, password=PASSWORD, names=["House.test"])
    for part in PARTS:
        refusal = page.get(part, name="kitchen")
        assert (refusal.status, refusal.text) == (401, "Sign in · dapctl dapctl Password Sign in")
    assert page.post("propose", name="kitchen", mode="manual").status == 401
    assert page.post("login", password="incorrect horse").status == 401
    assert page.post("login", password=PASSWORD, name="kitchen").headers["Location"] == "loop?name=kitchen"
    session = page.cookies[f"dapctl-{page.port}"].copy()
    assert session["httponly"]
    assert "kitchen" in page.get("loops", {"Host": "house.test"}).text
    assert page.get("loops", {"Host": "other.test"}).status == 403
    page.post("logout")
    assert page.get("loops", {"Cookie": f"{session.key}={session.value}"}).status == 401
    assert [page.post("login", password=f"guess {i}").status for i in range(5)] == [401] * 4 + [429]
    assert page.post("login", password=PASSWORD).status == 429


def test_the_command_serves_one_file_over_https_and_stops_cleanly(site, tmp_path):
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout web.key -out web.pem -subj /CN=web"
    own = "-addext", "subjectAltName=IP:127.0.0.1"
    subprocess.run([program("openssl"), *make.split(), *own], cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "password").write_text(f"{PASSWORD}\r\n", encoding="utf-16")
    options = "--bind 127.0.0.1:* --cert web.pem --cert-key web.key --password-file password"
    command = [
        sys.executable,
        "-m",
        "dapctl_transport",
        "web",
        status_of(site, "attic")["config_file"],
        *options.split(),
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        try:
            url = json.loads(process.stderr.readline())["url"]
            https = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=tmp_path / "web.pem"))
            visitor = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor(), https
            )
            with pytest.raises(urllib.error.HTTPError, match="401") as refusal:
                visitor.open(url)
            token = re.search('data-token="([^"]*)"', refusal.value.read().decode())[1]
            form = urllib.parse.urlencode({"password": PASSWORD, "_xsrf": token}).encode()
            assert visitor.open(f"{url}login", form).url == f"{url}loop?name=attic"
        finally:
            process.terminate()
    assert process.returncode == 0


# In a browser

FIND = """return [...document.querySelectorAll(arguments[0])].find(
    (each) => each.checkVisibility({ visibilityProperty: true }) && each.textContent.includes(arguments[1]))"""


@pytest.fixture
def browser(tmp_path):
    """A phone-sized Chromium that can reach nothing but loopback."""
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in *flags.split(), "disable-sync", "no-proxy-server", "disable-dev-shm-usage":
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    # These only cost time.
    options.add_argument("--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,SpareRendererForSitePerProcess")
    options.add_argument(f"--user-data-dir={tmp_path / 'profile'}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.add_experimental_option("mobileEmulation", {"deviceMetrics": {"width": 360, "height": 740}})
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


def test_an_operator_on_a_phone(site, show, browser):
    page = show(operates=True, password=PASSWORD)
    wait = WebDriverWait(browser, 90, 0.2).until

    def seen(selector, words=""):
        return wait(lambda _: browser.execute_script(FIND, selector, words), f"no {selector} with {words!r}")

    def fits_and_is_text():
        return browser.execute_script("return document.body.scrollWidth <= 360 && !document.querySelector('#planted')")

    browser.get(page.url)
    seen("[name=password]").send_keys(f"{PASSWORD}\n")
    seen(".loop", "kitchen")
    assert not browser.execute_script(FIND, ".alarm", "")
    browser.get_log("browser")  # It has the 401.
    assert fits_and_is_text()
    seen("#find").send_keys("img")
    wait(lambda _: len(browser.find_elements(By.CSS_SELECTOR, ".loop")) == 1)
    seen(".loop").click()
    seen("h1", site.odd)
    seen("figcaption", "<i id=planted>Top</i> (<b>)")
    seen(".choice a", "1 h").click()
    seen("[aria-current]", "1 h")

    # The page follows the daemon, and a half-typed number outlasts that.
    seen("[name=setpoint]").send_keys("24")
    with site.client(site.odd) as client:
        client.set_setpoint([18.25, 20])
    seen(".signal", "setpoint 18.25")
    browser.switch_to.active_element.send_keys(".5\n")
    seen("dialog", "from 18.25 <b> to 24.5 <b>?")
    assert fits_and_is_text()
    assert browser.switch_to.active_element.text == "Cancel"
    browser.switch_to.active_element.click()
    seen("#frozen-yes").click()
    seen("dialog button", "Confirm").click()
    seen("dialog", "Done")
    seen("dialog button", "Close").click()
    seen("#frozen-no")
    assert [status_of(site, site.odd)[key] for key in ("frozen", "setpoint")] == [True, [18.25, 20]]
    assert not browser.get_log("browser")  # No script failed, and nothing was asked of another host.

    page.stop()
    seen(".alarm", "This is not live")
    assert not browser.execute_script(FIND, "main form, .badge", "")
