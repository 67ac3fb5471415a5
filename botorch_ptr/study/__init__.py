"""From named variables to an answer: trials, their storage, and the one loop."""
