"""The exact objective of every trial on all rows."""

from lqs_scale.passes.ranking import Ranking, quantiles
from lqs_scale.passes.rows import Leader
from lqs_scale.search.trials import Trials


def score_trials(trials: Trials, ranking: Ranking | None = None) -> Trials:
    """The trials with their q-th absolute residual on all rows.

    If the rows are not in memory this takes one or two passes, and fewer for what `ranking` knows already. The winner
    is announced as soon as it is nearly known.
    """
    rows = trials.rows
    betas = trials.unscored()
    if rows.complete:
        return trials.scored(quantiles(rows, betas, rows.q))
    ranking = (ranking or Ranking.of(rows, rows.q)).including(betas)
    announced = False
    while ranking.job:
        leader = None if announced else ranking.leader(betas)
        if leader is not None:
            rows.on_leader(Leader(trials.whitening, leader.beta, leader.low, leader.high))
            announced = True
        ranking = ranking.advanced(rows)
    return trials.scored(ranking.values(betas))
