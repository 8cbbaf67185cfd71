"""`tail_risk`. For each level, a `pilot` climbs to the tail, and `passes` over one set of paths find the quantile."""
