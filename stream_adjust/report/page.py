"""One HTML document that holds its styles, scripts and, for a report, its data."""

import base64
import hashlib
import html
import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from stream_adjust.model import wire
from stream_adjust.model.errors import ConfigError
from stream_adjust.model.version import __version__

_ASSETS = Path(__file__).with_name("assets")
_STYLES = ("page", "print")
# They are joined into one function, so each sees what the others declare.
_SCRIPTS = (
    *("dom", "format", "data", "chart", "route", "curve", "thinning", "markers", "frame"),
    *("labels", "overlays", "map", "slider", "marks", "plots", "tables", "explorer", "head"),
    *("network", "overview", "main"),
)


def encode(content: Any) -> str:
    """JSON that is safe inside a script element. assets/data.js turns its arrays back."""
    text = json.dumps(_plain(content), allow_nan=False, separators=(",", ":"))
    return text.replace("<", "\\u003c")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        kind = {"b": "u1", "u": "u1", "i": "i4", "f": f"f{value.itemsize}"}[value.dtype.kind]
        data = np.ascontiguousarray(value, f"<{kind}").tobytes()
        return {"array": kind, "data": base64.b64encode(data).decode()}
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return value if set(map(type, value)) == {str} else [_plain(item) for item in value]
    return wire.plain(value)


def render(title: str, content: dict[str, Any] | None) -> bytes:
    """The page of a report; or, with no content, that of the dashboard, which asks its server."""
    scripts = _scripts()
    hashes = (base64.b64encode(hashlib.sha256(script).digest()).decode() for script in scripts)
    policy = [
        "default-src 'none'",
        "script-src " + " ".join(f"'sha256-{digest}'" for digest in hashes),
        "style-src 'unsafe-inline'",
        "img-src data: blob:",
        *["connect-src 'self'"] * (content is None),
    ]
    head = Template(_asset("page.html")).substitute(
        title=html.escape(title),
        version=__version__,
        policy="; ".join(policy),
        styles="\n".join(_asset(f"{name}.css") for name in _STYLES),
        content=encode(content),
    )
    tags = (part for script in scripts for part in (b"<script>", script, b"</script>\n"))
    return b"".join([head.encode(), *tags, b"</body>\n</html>\n"])


@cache
def _scripts() -> tuple[bytes, bytes]:
    """Plotly's script, which the build copies from its Python package; and ours."""
    script = _ASSETS / "plotly.min.js"
    if not script.is_file():  # in a checkout that was never built
        if (package := find_spec("plotly")) is None or package.origin is None:
            raise ConfigError(f"{script} is missing; install stream-adjust with pip, which adds it")
        script = Path(package.origin).parent / "package_data" / script.name
    plotly = script.read_bytes()
    own = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    # A browser hashes a script after it has made the line ends uniform.
    return plotly.replace(b"\r\n", b"\n"), f'(() => {{\n"use strict";\n{own}}})();'.encode()


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")
