"""`fadeout list`."""

import json
import tomllib

from experiments.commands import options
from experiments.commands.process import show


def command(as_json: options.Json = False) -> None:
    """List the scenarios that come with Fadeout."""
    from abm.scenario.files import shipped

    titles = {
        name: tomllib.loads(path.read_text(encoding="utf-8")).get("title", "")
        for name, path in shipped().items()
    }
    if as_json:
        rows = [{"name": name, "title": title} for name, title in titles.items()]
        show(json.dumps({"scenarios": rows}, indent=2))
    else:
        width = max(map(len, titles))
        show("\n".join(f"{name:{width}}  {title}" for name, title in titles.items()))
