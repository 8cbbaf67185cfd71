"""Every label by which one stream is forked from another. Changing a number changes the results of a key."""

import enum

MOST_STAGES = 1 << 16
"""`Stream.stage` takes the labels below this, for the stages and iterations of a pilot's stream."""


@enum.unique
class Label(enum.IntEnum):
    # Of the estimate's stream, which has no stages.
    BEYOND_SOBOL = 0
    """The coordinates for which Sobol's sequence has no direction numbers."""
    DEFENSIVE = 1
    """The plain paths that a derivative adds to those of the proposal."""
    MIDPOINTS = 2
    """Where a Brownian motion is in the middle of each step."""
    BUMP_SIGNS = 3
    """The random directions in which Greeks move the spots."""
    BUMP_SIZES = 4
    """The few paths that measure how far the market spreads."""
    CORRECTION = 5
    """The paths that measure the bias of the steps. Each finer level forks it again."""
    EXERCISE = 6
    """The paths on which an exercise rule is learned."""
    DUALITY_GAP = 7
    """The paths of an upper bound for early exercise."""
    SUPPLEMENT = 8
    """The further paths for the rare ones of several outputs."""

    # Of the pilot's stream.
    TRIALS = MOST_STAGES
    """The short runs in which `Auto` tries its candidates."""
    SPREADS = MOST_STAGES + 1
    """The stages in which it learns the spread of a proposal."""
    HEDGE = MOST_STAGES + 2
    """The paths to which it fits a hedge."""
    OUTPUTS = MOST_STAGES + 3
    """The paths that show the size of each of several outputs. Its stages are the searches for single ones."""
    SCOUTS = MOST_STAGES + 4
    """The wide paths that look for regions which the pilot did not see."""

    # Of any stream.
    SCRAMBLES = 0xFFFFFFFE
    WORDS = 0xFFFFFFFF
    """Random bits for each path, beside its normals."""
