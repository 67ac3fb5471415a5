"""Running simulators: workers, leases on their trials, and progress."""
