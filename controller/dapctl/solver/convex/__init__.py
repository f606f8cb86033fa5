"""The re-solve for any convex cost: branch and bound, where every cut of the cost bounds every branch from below."""
