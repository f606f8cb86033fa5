"""From the fit by outputs to the curves, the play and the variation that describe the same ticks more briefly."""
