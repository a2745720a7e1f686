"""The console's page on a controller and a simulator in this process, whose time moves only when a test says so."""

from itertools import count
from urllib.parse import parse_qs, urlsplit

from playwright.sync_api import expect
from pydantic import TypeAdapter

from gridmend.bus.messages.agent import Answer
from gridmend.bus.messages.base import Author
from gridmend.console.actions import Action, message_for
from gridmend.console.watch import Watch
from gridmend.display.drawing.diagram import geometry
from gridmend.display.pages import STATIC

ADDRESS = "http://127.0.0.1:8080/"  # the browser hands every request for it to `_answer`, so no socket is opened


class Desk:
    """Make it before the world has run. It takes an operator's requests, and no injections."""

    def __init__(self, page, world):
        self.page, self.world, self.watch = page, world, Watch(world.network)
        self.requests, self._author, self._ids = [], Author("pat", "desk"), count()
        world.lose = lambda message: self.watch.hear(message, 0)  # it is shown each message, and loses none
        page.route(f"{ADDRESS}**", self._answer)

    def open(self):
        assert self.world.run()
        self.page.goto(ADDRESS)
        expect(self.page.locator("#links .live")).to_have_count(3)
        return self.page

    def _answer(self, route):
        url, network = urlsplit(route.request.url), self.world.network
        query = {key: value for key, (value,) in parse_qs(url.query).items()}
        answers = {
            "/api/grid": lambda: geometry(network) | {"case": "", "area": "", "limits": dict(network.case.limits)},
            "/api/view": lambda: self.watch.view(0, int(query["after"])) | {"broker": True, "may_act": True},
            "/api/preview": lambda: self.watch.preview(int(query["step"])),
            "/api/device": lambda: self.watch.details(query["name"]),
            "/api/actions": lambda: self._act(TypeAdapter(Action).validate_json(route.request.post_data)),
        }
        if url.path in answers:
            route.fulfill(json=answers[url.path]())
        else:
            route.fulfill(path=STATIC / (url.path.removeprefix("/static")[1:] or "console.html"))

    def _act(self, action):
        world = self.world
        request = message_for(action, world.network, self._author.header(world.now_s), f"desk{next(self._ids)}")
        self.requests.append(request)
        world.publish(request)
        assert world.run()
        (answer,) = (answer for answer in world.heard(Answer) if answer.request == request.id)
        return {"accepted": answer.accepted, "text": answer.text}


def figure(page, name):
    return page.locator("#figures div", has_text=name).locator("dd")


def centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def find(page, text):
    page.keyboard.press("/")
    page.keyboard.type(text)
    page.keyboard.press("Enter")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()
