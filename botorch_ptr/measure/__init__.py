"""From a posterior over f to p(x): moments, intervals and draws."""
