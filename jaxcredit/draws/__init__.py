"""Where the factors are evaluated: proposals for importance sampling, and integrators."""
