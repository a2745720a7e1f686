"""The console's HTTP routes. Those under /api serve its own page, and may change with it."""

import json
import mimetypes
from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles

from gridmend.console.access import HEADERS, AccessControl
from gridmend.console.actions import Action
from gridmend.console.session import OperatorSession
from gridmend.display.drawing.diagram import geometry
from gridmend.display.pages import STATIC
from gridmend.errors import InputError

_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml", ".html": "text/html"}


def build_app(session: OperatorSession, guard: AccessControl, area: str) -> FastAPI:
    app, network = FastAPI(openapi_url=None), session.network
    case = network.case.path.resolve()
    title = {"case": f"{case.parent.name}/{case.name}", "area": area, "limits": network.case.limits.model_dump()}
    grid = json.dumps(geometry(network) | title, separators=(",", ":"))
    for suffix, media_type in _MEDIA_TYPES.items():  # Windows takes these from its registry, where they are often wrong
        mimetypes.add_type(media_type, suffix)
    app.mount("/static", StaticFiles(directory=STATIC))

    @app.middleware("http")
    async def admit(request: Request, onward: Callable[[Request], Awaitable[Response]]) -> Response:
        refusal = guard.refusal(request)
        response = JSONResponse({"detail": refusal[1]}, refusal[0]) if refusal else await onward(request)
        response.headers.update(HEADERS)
        return response

    @app.exception_handler(RequestValidationError)
    def malformed(_request: Request, error: RequestValidationError) -> Response:
        causes = (f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors()[:3])
        return Response(json.dumps({"detail": "; ".join(causes)}), 422, media_type="application/json")

    @app.exception_handler(InputError)
    def unknown(_request: Request, error: InputError) -> Response:
        return JSONResponse({"detail": str(error)}, 422)

    @app.get("/")
    def page() -> Response:
        return FileResponse(STATIC / "console.html")

    @app.get("/healthz")
    def health() -> Response:
        return JSONResponse({"version": 1, "broker": session.connected}, 200 if session.connected else 503)

    @app.get("/api/grid")
    def fixed() -> Response:
        return Response(grid, media_type="application/json")

    @app.get("/api/view")
    def view(request: Request, after: int = 0) -> Response:
        return JSONResponse(session.view(after) | {"may_act": guard.has_token(request)})

    @app.get("/api/preview")
    def preview(step: int) -> Response:
        if (picture := session.preview(step)) is None:
            raise HTTPException(404, "The plan has no such step.")
        return JSONResponse(picture)

    @app.get("/api/device")
    def device(name: str) -> Response:
        return JSONResponse(session.details(network.device(name, "Refused")))

    @app.post("/api/actions")
    def act(action: Action) -> dict[str, Any]:
        accepted, text = session.act(action)
        return {"accepted": accepted, "text": text}

    return app
