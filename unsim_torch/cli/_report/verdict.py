"""Whether a demand estimate can be trusted, in plain words."""

import math
from collections.abc import Iterator, Mapping

from unsim_torch.cli._report.counts import SUMO, Comparison
from unsim_torch.fit.demand import DemandEstimate

_USUAL_SHARE = 0.85
_TIE, _LEAST_GAP = 0.05, 0.005  # Errors within this relative or absolute difference tie.


def verdict(estimate: DemandEstimate, sets: Mapping[str, Comparison]) -> Iterator[str]:
    """A paragraph on the sites that the fit did not see, and one on the standard for GEH."""
    yield " ".join(_unseen(estimate, sets.get("validation")))
    yield " ".join(_standard(sets["calibration"]))


def _unseen(estimate: DemandEstimate, validation: Comparison | None) -> Iterator[str]:
    if (test := estimate.cross_validation) is None:
        yield (
            "The estimate was not cross-validated: that was turned off, or fewer than four sites "
            "have counts. The fitted counts cannot tell whether it beats the prior on other roads."
        )
    else:
        prior, constant = (_against(test.error, x) for x in (test.prior_error, test.constant_error))
        yield (
            f"At sites that the fit did not see, the estimate is {prior} the prior, and {constant} "
            f"a constant. Its cross-validated error is {test.error:.2f}, the prior's "
            f"{test.prior_error:.2f}, and that of the other sites' mean {test.constant_error:.2f}."
        )
    error, before = estimate.validation_error, estimate.prior_validation_error
    if validation is not None and error is not None and before is not None:
        in_sumo = (
            f", and {validation.error(SUMO):.2f} in SUMO" if SUMO in validation.modelled else ""
        )
        yield (
            f"On the validation counts it is {_against(error, before)} the prior: its error is "
            f"{error:.2f}{in_sumo}, where the prior's is {before:.2f}."
        )
    if test is not None or validation is not None:
        yield "An error is the RMSE over the mean count."


def _against(error: float, other: float) -> str:
    if not abs(error - other) > max(_TIE * other, _LEAST_GAP):
        return "no better than"
    return "better than" if error < other else "worse than"


def _standard(counts: Comparison) -> Iterator[str]:
    if math.isnan(share := counts.scores("estimate").under_5):
        yield "No fitted count has traffic, so GEH says nothing."
        return
    yield (
        f"The usual standard, a GEH under 5 for {_USUAL_SHARE:.0%} of the counts, is "
        f"{_met(share)} of the fitted counts pass."
    )
    if SUMO in counts.modelled and not math.isnan(share := counts.scores(SUMO).under_5):
        yield (
            f"In SUMO it is {_met(share)} pass. SUMO's error on them is {counts.error(SUMO):.2f}, "
            f"where ours is {counts.error('estimate'):.2f}."
        )


def _met(share: float) -> str:
    # Rounding must not make a share that falls short look like the standard.
    if share < _USUAL_SHARE:
        return f"not met: {min(share, _USUAL_SHARE - 0.01):.0%}"
    return f"met: {share:.0%}"
