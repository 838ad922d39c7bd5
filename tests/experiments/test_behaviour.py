import abm
from experiments.studies import contact_tracing, going_home


def test_nobody_is_ill_and_away_once_the_ill_go_home():
    table = going_home.study(replicates=2, days=15, seed=1).tables[0].frame.set_index("people")
    assert table.loc["go home", "days ill and away"].high == 0
    assert table.loc["travel on", "days ill and away"].value > 100


def test_perfect_tracing_leaves_no_contact_of_an_isolated_case_at_large():
    class Perfect(contact_tracing.TracedPerson):
        success, infector = 1, None

        def on_transition(self, event):
            self.infector = event.infector or self.infector
            super().on_transition(event)

    model = abm.EpidemicModel(contact_tracing.town(), rng=1, person_class=Perfect)
    model.run_until(40)
    contacts = [p.state for p in model.agents if p.infector and p.infector.state == "Q"]
    assert len(contacts) > 10 and set(contacts) <= {"Q", "R"}


def test_tracing_that_never_succeeds_changes_nothing():
    table = contact_tracing.study(success=0, replicates=2, seed=1).tables[0].frame
    assert table["ever infected"][0] == table["ever infected"][1]
