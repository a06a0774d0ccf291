"""A learner for any source.

`source` turns samples into a picture of the source. That is a transition matrix (`chain`) whose
chance of leaving a state is scaled by the time of day, the time of week and the time spent in the
state (`shapes`), and by how lively the source has been of late (`pace`). Each scale is a `mixture`
of candidates, one of which is "no effect", weighted by how well each has predicted. So an effect
counts only where the data supports it.

`forecast` turns the picture into expected AoII at each age, `calibration` corrects that by how such
forecasts have turned out, and `decision` turns it into a wait.
`link` follows the chance of an answer, `budget` finds a poll cost, and `policy` joins them up.
"""

from aoii.policies.markov.policy import Markov

__all__ = ["Markov"]
