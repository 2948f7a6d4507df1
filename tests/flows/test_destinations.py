"""What real Apprise plugins would send. A mock stands in for the network."""

import json
from functools import partial

import pytest
import requests
from markdown_it import MarkdownIt

from leakflow.flows.runtime.destinations import Destination
from leakflow.tasks.publishing.alerts import FAULT, LEAK, NOT_ASSESSED, Alert, messages

DISCORD = f"discord://{'1' * 18}/{'t' * 64}"
TWILIO = f"twilio://AC{'a' * 32}:{'b' * 32}@+15005550006/+15005550009"
ROCKET = f"rocket://{'a' * 17}%2F{'b' * 48}@127.0.0.1/?mode=webhook"
MATTERMOST = f"mmost://127.0.0.1/{'a' * 26}"


@pytest.fixture
def sent(monkeypatch):
    """The texts that were posted. The limits are those that Discord and Twilio document."""

    def answer(_session, method, url, data=None, **_):
        posted = json.loads(data) if isinstance(data, str) else data
        text = posted.get("Body") or posted.get("content") or posted["text"]
        response = requests.Response()
        response.status_code = 400 if len(text) > (1600 if "Body" in posted else 2000) else 200
        response._content = b"{}"
        texts.append(text)
        return response

    texts = []
    monkeypatch.setattr(requests.Session, "request", answer)
    monkeypatch.setattr("apprise.url.URLBase.throttle", lambda *_, **__: None)
    return texts


@pytest.mark.parametrize("url", [DISCORD, TWILIO])
def test_a_leak_goes_first_and_alone_after_any_backlog(sent, url):
    backlog = {n: Alert((NOT_ASSESSED, FAULT)[n % 2], (), "It failed. " * 40) for n in range(30)}
    backlog[30] = Alert(LEAK, ("id",), "LEAK of 7 m3/h on pipe P1, 3,355 m from IN " + "*" * 3000)
    destination, site = Destination("", url), "north " * 12
    made = messages(backlog, partial(destination.fits, site))
    assert [covered for covered, _, _ in made] == [[30], list(range(30))]
    assert all(destination.send(site, subject, body) for _, subject, body in made)
    assert "LEAK of 7 m3/h on pipe P1, 3,355 m from IN" in sent[0]
    assert "are in the tables" in sent[1]
    assert len(sent) == 2


@pytest.mark.parametrize("url", [DISCORD, MATTERMOST, ROCKET])
def test_users_text_stays_text_where_markup_is_read(sent, url):
    text = "[dig](http://127.0.0.1/x) *here* `now` <b>a</b> @everyone"
    assert Destination("", url).send(f"main_1 {text}", "LEAK", f"On pipe {text}")
    shown = [child for token in MarkdownIt().parse(sent[0]) for child in token.children or ()]
    assert {child.type for child in shown} <= {"text", "softbreak"}
    words = "".join(child.content for child in shown)
    assert words.startswith("main_1 ")
    assert words.replace("\N{ZERO WIDTH SPACE}", "").endswith(f"On pipe {text}")
    assert "@everyone" not in words


@pytest.mark.parametrize("scheme", ["revolt", "stoat"])
def test_stoat_is_known_to_read_markup_by_either_name(scheme):
    destination = Destination("", f"{scheme}://{'t' * 32}/{'C' * 26}?format=text")
    assert "*here*" not in destination._literal("*here*")
