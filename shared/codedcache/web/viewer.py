"""The page at /docs that shows a node's API. Its scripts come from the node, not the internet."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse

_SCRIPT, _STYLE = VIEWER_FILES = "/docs/swagger-ui-bundle.js", "/docs/swagger-ui.css"


def add_viewer(app: FastAPI) -> None:
    @app.get("/docs", include_in_schema=False)
    async def page() -> HTMLResponse:
        return get_swagger_ui_html(
            # Relative, so that they hold under a proxy's prefix.
            openapi_url="./openapi.json",
            title=app.title,
            swagger_js_url=f".{_SCRIPT}",
            swagger_css_url=f".{_STYLE}",
            swagger_favicon_url="data:,",
            swagger_ui_parameters={"validatorUrl": None},
        )

    @app.get(_SCRIPT, include_in_schema=False)
    async def script() -> FileResponse:
        return _packaged(_SCRIPT, "text/javascript")

    @app.get(_STYLE, include_in_schema=False)
    async def style() -> FileResponse:
        return _packaged(_STYLE, "text/css")


def _packaged(path: str, media_type: str) -> FileResponse:
    spec = find_spec("fastapi_offline")
    assert spec is not None
    return FileResponse(
        Path(spec.origin or "").with_name("static") / Path(path).name, media_type=media_type
    )
