'''One module a command, each with a `command` function that `experiments.cli.COMMANDS` names.

`fadeout --help` imports them all, so they import NumPy, pandas and the rest inside functions.

    from experiments.commands import options, shared

    def command(
        source: options.Source,
        settings: options.Settings = None,
        scale: options.Scale = None,
        seed: options.Seed = None,
        out: options.Out = None,
        as_json: options.Json = False,
    ) -> None:
        """Say what it does: this is the help."""
        output = shared.Output(out, as_json)  # first: it checks --out before any work
        scenario = shared.load_scenario(source, settings, scale)
        with shared.progress("Simulating") as advance:  # advance(done, total)
            result = abm.simulate(scenario, seed=seed, progress=advance)
        output.emit(Report("Title", "The finding.", scenario=scenario, seed=result.seed))

Long work shows as "Working" unless a `shared.progress` names it, with or without `advance`.
Raise `abm.ScenarioError` for bad input: it becomes one message and exit code 2. A test calls
`experiments.cli.invoke([...])`, which returns the exit code, and reads `capsys`.
'''
