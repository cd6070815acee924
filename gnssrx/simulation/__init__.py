"""From a scenario to truth, and from truth to samples or observables."""
