"""Serve the viewer to this machine only."""

import logging
import os
import socket
import warnings
from collections.abc import Callable
from types import FrameType

from abm import ScenarioError
from experiments.viewer.setup import Setup

HOST = "127.0.0.1"
USUAL_PORT = 8765

# Solara reads these when it is imported. By default it reports its use to a third party.
ENVIRONMENT = {
    "SOLARA_APP": "experiments.viewer.page",
    "SOLARA_MODE": "production",
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false",
    "SOLARA_ASSETS_PROXY": "true",
    "SOLARA_THEME_SHOW_BANNER": "false",
    "SOLARA_THEME_LOADER": "plain",
    "SOLARA_KERNEL_CULL_TIMEOUT": "10m",
}


def listen(port: int | None) -> socket.socket:
    """Listen on loopback: on `port`, or else on the usual port or any that is free."""
    try:
        return socket.create_server((HOST, USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return listen(0)
        cause = os.strerror(error.errno) if error.errno else error
        raise ScenarioError(f"--port {port}: {cause}. Choose another, or leave it out.") from None


def serve(setup: Setup, listener: socket.socket, ready: Callable[[str], object]) -> None:
    """Serve until Ctrl-C, calling `ready` with the page's address first."""
    os.environ.update(ENVIRONMENT)
    warnings.filterwarnings("ignore", module="solara")  # on Mesa's hooks, and cookies over HTTP
    import uvicorn
    from solara.server.starlette import app
    from starlette.middleware.trustedhost import TrustedHostMiddleware

    from experiments.viewer import page
    from experiments.viewer.model import Session, ViewedModel

    # A fault in the scenario shows here, not in the page, and the first click compiles nothing.
    ViewedModel(Session(setup.first)).step()
    page.served[:] = [setup]
    # Refusing other names stops a web site from reaching the page by pointing its name here.
    guarded = TrustedHostMiddleware(app, allowed_hosts=[HOST, "localhost"])
    config = uvicorn.Config(guarded, log_level="error", timeout_graceful_shutdown=1)

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            logging.disable()  # a page cut off while it plays logs a traceback for each message
            self.force_exit = True
            super().handle_exit(sig, frame)

    ready(f"http://{HOST}:{listener.getsockname()[1]}")
    Server(config).run([listener])
