"""The measures of a sparse fit in words: what is wrong, why, and which method works instead."""

import numpy as np

from bundlereg.diagnostics.sparse import other_method
from bundlereg.diagnostics.sparse.large_sales import LargeSales
from bundlereg.diagnostics.sparse.measures import Bias, SparseFit
from bundlereg.errors import BundleRegError
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.notes import Finding, NotMade, Remedy

#: A cause is worth naming if it accounts for this part of a gap.
SOME_OF_IT = 0.25
#: 2SLS on the large rows is too rough to advise if its standard error is over this many times the fit's.
TOO_ROUGH = 3
#: Plain 2SLS can serve if nothing is unsold, and this part of the rows is expected to sell well.
NEARLY_ALL = 0.95
_LUMPS_FIRST = NotMade("Sales come in larger lumps than the bounds allow for.")


def lumps(fit: SparseFit) -> Finding | NotMade | None:
    if isinstance(fit.lumps, NotMade):
        return fit.lumps
    if not fit.breaks_the_upper_bound:
        return None
    remedy = Remedy("model", upper=round(fit.lump, 1))
    counts = _count_moments(fit)
    return Finding(
        f"Sales vary as if they came in lumps of about {fit.lump:.1f} units, as when a buyer takes several. The "
        "bounds take each unit for one buyer, so they are too tight where sales are small, and the estimate is biased. "
        f"Count buyers rather than units, or widen the bounds with {remedy}.{counts}",
        remedy,
    )


def moving_variance(fit: SparseFit) -> Finding | None:
    bias = fit.worst(fit.variance_biases)
    if bias is None:
        return None
    large = _precise_2sls(fit, bias.name)
    if large is None:
        size = f"To first order, {_biased(bias)}."
    else:
        size = f"{_large_estimate(large, bias.name)}, against {fit.estimate.params[bias.name]:.3g} here."
    advice, remedy = _instead_of_count_moments(fit, bias.name)
    return Finding(
        "The variance of xi moves with the instruments or regressors, and count moments mistake that for demand, so "
        f"the interval of {bias.name} is likely to miss. {size}{advice}",
        remedy,
    )


def no_tight_cell(fit: SparseFit) -> Finding | None:
    if fit.has_tight_cell:
        return None
    return Finding(
        "No cell of products sells well: the bounds are far apart in all, and cannot pin down the parameters."
        f"{_count_moments(fit)}"
    )


def slack(fit: SparseFit) -> Finding | NotMade | None:
    if fit.breaks_the_upper_bound:
        return _LUMPS_FIRST
    try:
        bias = fit.slack_bias
    except BundleRegError as error:
        return NotMade(f"The bounds could not be simulated. {error}")
    if bias is None:
        return None
    advice = _count_moments(fit) or " Pool markets or periods, so that more rows sell well."
    return Finding(
        f"The estimate leans on the slack in the bounds: in data simulated from this fit, {_biased(bias)}. Too few "
        f"products sell well, so its interval is likely to miss.{advice}"
    )


def many_cells(fit: SparseFit) -> Finding | NotMade | None:
    try:
        bias = fit.cell_bias
        if bias is None:
            return None
        falls_short = fit.left_by_jackknife is not None
    except BundleRegError as error:
        return NotMade(f"There is no estimate on half of the data. {error}")
    fact = f"The cells act as many weak instruments: {_biased(bias)}. Its interval is likely to miss."
    counts = _count_moments(fit) if falls_short else ""
    if counts:
        return Finding(f"{fact} The jackknife would take off only part of that.{counts}")
    remedy = Remedy("model", jackknife=True)
    return Finding(f"{fact} Use {remedy}.", remedy)


def left_by_jackknife(fit: SparseFit) -> Finding | NotMade | None:
    try:
        bias = fit.left_by_jackknife
    except BundleRegError as error:
        return NotMade(f"The noise in the cells could not be measured. {error}")
    if bias is None:
        return None
    advice = _count_moments(fit) or " Use fewer cells, with `cells=` or a lower `r_max`."
    return Finding(
        f"The cells are so noisy that the jackknife takes off only part of their bias: after it, {_biased(bias)}."
        f"{advice}"
    )


def gap(fit: SparseFit) -> Finding | NotMade | None:
    if isinstance(fit.estimator, Bounds) and fit.breaks_the_upper_bound:
        return _LUMPS_FIRST
    large = fit.large_sales
    if isinstance(large, NotMade):
        return large
    if not fit.gaps:
        return NotMade("2SLS estimates no price term or nesting parameter here.")
    found = fit.worst(fit.gaps)
    if found is None:
        return None
    if fit.differing_slopes is None and _has_its_own_warning(fit, found):
        return NotMade("Another warning names a cause of the gap.")
    return _gap_explained(fit, large, found)


def _gap_explained(fit: SparseFit, large: LargeSales, found: Bias) -> Finding:
    """The gap, whether it is there where sales are large, its causes, and what to do."""
    name = found.name
    is_bounds = isinstance(fit.estimator, Bounds)
    sentences = [f"{_large_estimate(large, name)}, but this fit gives {fit.estimate.params[name]:.3g}."]

    on_large_rows = fit.on_large_rows(name)
    with_slack = large.params[name] + _from_slack(fit, name)
    persists = on_large_rows is not None and (on_large_rows - with_slack) / found.size >= SOME_OF_IT
    if persists:
        sentences.append(
            f"On those rows alone it gives {on_large_rows:.3g}. So there is a gap even where sales are large, which "
            "does not come from zeros."
        )
    elif on_large_rows is not None:
        sentences.append(f"On those rows alone it gives {on_large_rows:.3g}, so the gap lies where sales are smaller.")

    from_variance = fit.variance_bias_on_large_rows(name)
    is_from_variance = not is_bounds and from_variance is not None and from_variance.size / found.size >= SOME_OF_IT
    if is_from_variance:
        sentences.append("The variance of xi moves with the instruments, which count moments mistake for demand.")
    elif is_bounds and from_variance is not None:
        sentences.append("Count moments are no remedy, since the variance of xi moves with the instruments.")

    if fit.differing_slopes is not None:
        term, slopes = fit.differing_slopes
        product = fit.estimator.sample.table.roles.product
        sentences.append(
            f"The slopes differ by product, from {slopes.min():.2g} to {slopes.max():.2g}, and each method averages "
            f"them with other weights. Give each product its own, with `{term}:C({product})` for `{term}`, and "
            "interact any instruments likewise."
        )
        return Finding(" ".join(sentences))

    if not is_from_variance:
        sentences.append(_other_causes(is_bounds, persists))
        if not fit.estimate.options.cluster:
            sentences.append("If markets share shocks, the gap may also be chance, which `cluster=` would show.")
    text = " ".join(sentences)
    if not is_bounds:
        advice, remedy = _instead_of_count_moments(fit, name)
        return Finding(text + advice, remedy)
    counts = _count_moments(fit) if from_variance is None else ""
    return Finding(text + (counts or " Report that 2SLS beside this estimate."))


def _from_slack(fit: SparseFit, name: str) -> float:
    """The bias that the bounds' slack causes, some of which remains on the large rows. Count moments have none."""
    try:
        return fit.slack_biases[name].value if isinstance(fit.estimator, Bounds) else 0.0
    except BundleRegError:
        return 0.0


def _other_causes(is_bounds: bool, persists: bool) -> str:
    if not persists:
        return "Either this method is biased where sales are small, or demand is different there."
    if is_bounds:
        return (
            "The cells make an instrument of every function of the exogenous columns, so a control of the wrong shape, "
            "such as a trend, biases the bounds more than 2SLS. Leave it out of `cells=`, or make it more flexible."
        )
    return "The methods weight rows differently, so demand may have another shape than the formula gives it."


def _has_its_own_warning(fit: SparseFit, found: Bias) -> bool:
    """Whether another check reports a bias that accounts for some of the gap, and should be mended first."""
    if not isinstance(fit.estimator, Bounds):
        return fit.worst(fit.variance_biases) is not None
    try:
        biases = [fit.slack_bias, fit.left_by_jackknife if fit.estimator.jackknife else fit.cell_bias]
    except BundleRegError:
        return False
    return any(bias is not None and bias.in_errors >= SOME_OF_IT * found.in_errors for bias in biases)


def _biased(bias: Bias) -> str:
    direction = "high" if bias.size > 0 else "low"
    return f"{bias.name} is too {direction} by about {abs(bias.size):.2g}, or {bias.in_errors:.1f} standard errors"


def _large_estimate(large: LargeSales, name: str) -> str:
    estimate = large.measured(name)
    return (
        f"On the {large.sample.design.nobs:,} rows that are expected to sell well, 2SLS gives {name} "
        f"{estimate.value:.3g} (standard error {estimate.error:.2g})"
    )


def _precise_2sls(fit: SparseFit, name: str) -> LargeSales | None:
    large = fit.large_sales
    if isinstance(large, NotMade) or name not in large.params:
        return None
    return large if large.measured(name).error <= TOO_ROUGH * fit.standard_error(name) else None


def _count_moments(fit: SparseFit) -> str:
    """A sentence that names count moments if they pass their checks on these data, and else nothing."""
    if other_method.count_moments(fit) is None:
        return ""
    model = "GNE" if fit.estimator.family.names else "Logit"
    return f" Count moments pass their checks on these data: use `{model}` with `zeros='counts'`."


def _instead_of_count_moments(fit: SparseFit, name: str) -> tuple[str, Remedy | None]:
    """The sentence of advice where count moments fail, and its remedy if that is an argument of the same class."""
    large = fit.large_sales
    nothing_unsold = np.all(fit.estimator.sample.observed.recorded > 0)
    if isinstance(large, LargeSales) and nothing_unsold and large.chosen.mean() >= NEARLY_ALL:
        remedy = Remedy("model", zeros="raise")
        return f" Sales are large enough for a regression in logs, so use {remedy}.", remedy
    other = other_method.bounds(fit)
    if other is not None:
        assert isinstance(other.estimator, Bounds)
        jackknife = " with `jackknife=True`" if other.estimator.jackknife else ""
        return f" The bounds pass their checks on these data: use `ZeroShareBounds`{jackknife}.", None
    if _precise_2sls(fit, name) is not None:
        return " The bounds are no remedy on these data, so rely on that 2SLS.", None
    return " The bounds are no remedy on these data. Allow for that, or pool markets so that more rows sell well.", None
