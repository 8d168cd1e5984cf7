"""From a fit to more fits and their summary: bootstrap, sensitivity, conditions, held-out checks, verdicts."""
