"""The largest inputs and outputs that are accepted, all far above real use."""

from abm.errors import ScenarioError

SCENARIO_BYTES = 200_000_000
TABLE_BYTES = 500_000_000
TABLE_CELLS = 50_000_000
ROUTES = 10_000_000
NESTING = 20
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 100
EXPRESSION_TERMS = 20_000
PARAMETER_CELLS = 50_000_000
STAGES = 1_000
TRANSITIONS = 5_000
RULES = 1_000_000
STRATA = 50_000_000
CHANNELS = 200_000_000
PEOPLE = 10**14  # counts are held exactly in doubles
TRACKED_PEOPLE = 400_000_000
OUTPUT_BYTES = 8_000_000_000
INTERVENTION_TIMES = 1_000_000
NOISE_INTERVALS = 100_000_000


def require(amount: float, limit: float, what: str, fix: str) -> None:
    """Refuse an `amount` of `what` that is over `limit`, saying what to change."""
    if amount > limit:
        shown = f"{int(amount):,}" if amount < 1e18 else "more than 10^18"
        raise ScenarioError(f"{shown} {what} is over the limit of {int(limit):,}. {fix}")
