"""Run a study as a script. End its module with these lines.

if __name__ == "__main__":
    run_study(study)
"""

import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, get_args, get_origin

from experiments.commands import options
from experiments.commands.process import execute, leave, new_app
from experiments.commands.shared import Output, progress
from experiments.report import Report

__all__ = ["run_study"]


def invoke_study(study: Callable[..., Report], arguments: Sequence[str] | None = None) -> int:
    """Run `study` with command-line arguments, emit its report, and return the exit code.

    Each parameter annotated as `int`, `float`, `str`, `bool` or `Path`, with or without `| None`,
    becomes an option, and others keep their defaults. One called `progress` is given
    `advance(done, total)`. `--out` and `--json` are added.
    """
    parameters = inspect.signature(study).parameters

    def command(out: options.Out = None, as_json: options.Json = False, **chosen: Any) -> None:
        output = Output(out, as_json)
        with progress("Working") as advance:
            report = study(**chosen, **({"progress": advance} if "progress" in parameters else {}))
        output.emit(report)

    offered = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for parameter in [
            *filter(_is_option, parameters.values()),
            *list(inspect.signature(command).parameters.values())[:2],
        ]
    ]
    command.__signature__ = inspect.Signature(offered)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in offered}
    app = new_app()
    app.command(help=inspect.getdoc(study))(command)
    spec = getattr(sys.modules.get(study.__module__), "__spec__", None)
    return execute(app, f"python -m {spec.name}" if spec else f"python {sys.argv[0]}", arguments)


def _is_option(parameter: inspect.Parameter) -> bool:
    kind = parameter.annotation
    if get_origin(kind) is Annotated:
        return True
    kinds = set(get_args(kind)) - {NoneType} if get_origin(kind) is UnionType else {kind}
    return len(kinds) == 1 and kinds <= {int, float, str, bool, Path}


def run_study(study: Callable[..., Report]) -> None:
    """Run `study` as this process's command, with `--out`, `--json` and its own options.

    Args:
        study: A function that returns a `Report`. Each parameter annotated as `int`, `float`,
            `str`, `bool` or `Path` becomes an option, and one called `progress` is given
            `advance(done, total)`.

    Returns:
        Never: the process exits with the report's status, or 2 for bad input.
    """
    leave(lambda: invoke_study(study))
