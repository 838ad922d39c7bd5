"""Whether the agents agree with the theory: `odecheck.validate` and its three parts."""
